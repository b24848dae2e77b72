"""The mixture of phases with the lowest energy at one composition, by the simplex method.

    minimise  energies · amounts   such that  fractions @ amounts = target,  amounts >= 0

The first phases are the pure elements, in order, so they are always a mixture to start from.
"""

from typing import NamedTuple

import numpy as np

from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

ENERGY_TOLERANCE = 1e-10  # eV/atom that a phase must gain to count as lower
MIN_AMOUNT = 1e-9  # a smaller share of the atoms is rounding error
MAX_PIVOTS = 100_000


class Problem(NamedTuple):
    """The phases that compete in one chemical system, and room to solve for any target in it."""

    phases: Ints  # (n_phases,) the caller's numbers for them
    fractions: Floats  # (n_elements, n_phases) of each phase's atoms
    energies: Floats  # (n_phases,) eV/atom
    gains: Floats  # (n_phases,) eV/atom above the plane through the current mixture
    basis: Ints  # (n_elements,) the phases in the mixture
    # (n_elements, n_elements + 2): their amounts, the inverse of their fractions, a spare column
    tableau: Floats


@kernel
def make_problem(n_elements: int, n_phases: int) -> Problem:
    return Problem(
        np.empty(n_phases, np.int64),
        np.zeros((n_elements, n_phases)),
        np.empty(n_phases),
        np.empty(n_phases),
        np.empty(n_elements, np.int64),
        np.empty((n_elements, n_elements + 2)),
    )


@kernel
def lowest_energy(problem: Problem, n_phases: int, counts: Ints, low_enough: float) -> float:
    """Mix the first `n_phases` to the formula `counts`, stopping early at `low_enough` eV/atom."""
    _, fractions, energies, gains, basis, tableau = problem
    n, n_atoms = len(basis), counts.sum()
    for row in range(n):
        basis[row], tableau[row, 0] = row, counts[row] / n_atoms
        for element in range(n):
            tableau[row, 1 + element] = row == element

    for _ in range(MAX_PIVOTS):
        energy = 0.0
        for row in range(n):
            energy += tableau[row, 0] * energies[basis[row]]
        if energy <= low_enough:
            return energy

        for phase in range(n_phases):
            gains[phase] = energies[phase]
        for element in range(n):
            potential = 0.0  # the element's chemical potential in the current mixture
            for row in range(n):
                potential += energies[basis[row]] * tableau[row, 1 + element]
            for phase in range(n_phases):
                gains[phase] -= potential * fractions[element, phase]
        for row in range(n):
            gains[basis[row]] = 0.0
        entering, best = -1, -ENERGY_TOLERANCE
        for phase in range(n_phases):
            if gains[phase] < best:
                entering, best = phase, gains[phase]
        if entering < 0:
            return energy

        for row in range(n):  # how much of each phase one atom of the entering phase uses up
            tableau[row, n + 1] = 0.0
            for element in range(n):
                tableau[row, n + 1] += tableau[row, 1 + element] * fractions[element, entering]
        basis[_pivot(tableau)] = entering
    raise ArithmeticError("the simplex method did not converge")


@kernel
def _pivot(tableau: Floats) -> int:
    """Exchange the phase that runs out first, and return its row.

    Ties are common, since compositions often lie on one line. Breaking them by the following
    columns (the lexicographic rule) keeps the method from cycling.
    """
    n, leaving = len(tableau), -1
    for row in range(n):
        if tableau[row, n + 1] <= MIN_AMOUNT:
            continue
        if leaving < 0:
            leaving = row
            continue
        for k in range(n + 1):
            lead = (
                tableau[row, k] / tableau[row, n + 1]
                - tableau[leaving, k] / tableau[leaving, n + 1]
            )
            if abs(lead) > 1e-12:
                leaving = row if lead < 0 else leaving
                break
    for k in range(n + 1):
        tableau[leaving, k] /= tableau[leaving, n + 1]
    for row in range(n):
        if row != leaving:
            for k in range(n + 1):
                tableau[row, k] -= tableau[row, n + 1] * tableau[leaving, k]
    return leaving
