"""The lower envelope of a set of phases: which lie on it, and what it mixes at a composition."""

from typing import NamedTuple

import numpy as np

from matformer.crystal.compositions import Compositions
from matformer.hull.simplex import (
    ENERGY_TOLERANCE,
    MIN_AMOUNT,
    Problem,
    lowest_energy,
    make_problem,
)
from matformer.hull.systems import Systems, find_subsystems
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel


class Reference(NamedTuple):
    """Phases of distinct compositions, with one for each element."""

    compositions: Compositions
    energies: Floats  # (n_phases,) eV/atom
    systems: Systems
    ends: Ints  # (n_nodes,) a system's phases are systems.members[systems.starts[i]:ends[i]]


class Mixtures(NamedTuple):
    """A formula of n elements has n slots, beside its terms; the largest amount comes first."""

    energies: Floats  # (n_formulas,) eV/atom
    n_compounds: Ints  # (n_formulas,) phases of several elements that competed
    phases: Ints  # (n_terms,)
    amounts: Floats  # (n_terms,) shares of the atoms; 0 in an unused slot


@kernel
def _place(problem: Problem, slot: int, phase: int, reference: Reference, elements: Ints) -> None:
    formulas = reference.compositions
    start, end = formulas.offsets[phase], formulas.offsets[phase + 1]
    n_atoms = 0
    for term in range(start, end):
        n_atoms += formulas.counts[term]
    term = start
    for row in range(len(elements)):
        present = term < end and formulas.elements[term] == elements[row]
        problem.fractions[row, slot] = formulas.counts[term] / n_atoms if present else 0.0
        term += present
    problem.phases[slot], problem.energies[slot] = phase, reference.energies[phase]


@kernel
def _gather(reference: Reference, elements: Ints, room: int, nodes: Ints) -> tuple[Problem, int]:
    """The phases made of `elements` alone, with `room` for more, and their number."""
    starts, members, ends = reference.systems.starts, reference.systems.members, reference.ends
    n_nodes = find_subsystems(reference.systems, elements, nodes)
    for node in nodes[:n_nodes]:
        room += ends[node] - starts[node]
    problem, n_phases = make_problem(len(elements), room), 0
    for node in nodes[:n_nodes]:
        for member in range(starts[node], ends[node]):
            _place(problem, n_phases, members[member], reference, elements)
            n_phases += 1
    return problem, n_phases


@kernel
def _is_below(problem: Problem, n_phases: int, phase: int, reference: Reference) -> bool:
    formulas = reference.compositions
    counts = formulas.counts[formulas.offsets[phase] : formulas.offsets[phase + 1]]
    limit = reference.energies[phase] + ENERGY_TOLERANCE
    return lowest_energy(problem, n_phases, counts, limit) > limit


@kernel
def prune(reference: Reference) -> None:
    """Narrow each system's range of members, which starts empty, to its stable phases.

    A phase is tried only against those that have passed so far, which in a shuffled order are few.
    Where no compound is stable one is kept, as a sign that the system has been looked at.
    """
    formulas, systems, ends = reference.compositions, reference.systems, reference.ends
    nodes = np.empty(len(ends), np.int64)
    for node in range(len(ends)):
        own = systems.members[systems.starts[node] : systems.starts[node + 1]]
        if len(own) == 0:
            continue
        elements = formulas.elements[formulas.offsets[own[0]] : formulas.offsets[own[0] + 1]]
        if len(elements) == 1:
            ends[node] += 1
            continue
        problem, n_inherited = _gather(reference, elements, len(own), nodes)
        n_phases = n_inherited
        for phase in own:
            if _is_below(problem, n_phases, phase, reference):
                _place(problem, n_phases, phase, reference, elements)
                n_phases += 1
        # A later phase may have undercut an earlier one; nothing came after the last.
        for slot in range(n_phases - 2, n_inherited - 1, -1):
            phase = problem.phases[slot]
            n_phases -= 1
            _place(problem, slot, problem.phases[n_phases], reference, elements)
            if _is_below(problem, n_phases, phase, reference):
                _place(problem, n_phases, phase, reference, elements)
                n_phases += 1
        for slot in range(n_inherited, n_phases):
            own[slot - n_inherited] = problem.phases[slot]
        ends[node] += 1 if n_phases == len(elements) else n_phases - n_inherited


@kernel
def _read_mixture(problem: Problem, phases: Ints, amounts: Floats) -> float:
    """Write the solved mixture and return its energy, which for one phase is exactly its own."""
    total = energy = 0.0
    for row in range(len(amounts)):
        amount = problem.tableau[row, 0] if problem.tableau[row, 0] > MIN_AMOUNT else 0.0
        slot = row
        while slot > 0 and amounts[slot - 1] < amount:
            phases[slot], amounts[slot] = phases[slot - 1], amounts[slot - 1]
            slot -= 1
        phases[slot], amounts[slot] = problem.basis[row], amount
        total += amount
    for slot in range(len(amounts)):
        amounts[slot] /= total
        energy += amounts[slot] * problem.energies[phases[slot]]
        phases[slot] = problem.phases[phases[slot]]
    return energy


@kernel
def find_mixtures(reference: Reference, formulas: Compositions, systems: Systems) -> Mixtures:
    """Phases are gathered once a system, and mixed once a distinct formula."""
    offsets, keys = formulas.offsets, formulas.keys
    energies, n_compounds = np.empty(len(keys)), np.empty(len(keys), np.int64)
    phases, amounts = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    nodes = np.empty(len(reference.ends), np.int64)
    for node in range(len(systems.element)):
        own = systems.members[systems.starts[node] : systems.starts[node + 1]]
        if len(own) == 0:
            continue
        elements = formulas.elements[offsets[own[0]] : offsets[own[0] + 1]]
        problem, n_phases = _gather(reference, elements, 0, nodes)
        for turn, c in enumerate(own):
            start, end = offsets[c], offsets[c + 1]
            if turn == 0 or keys[c] != keys[own[turn - 1]]:
                lowest_energy(problem, n_phases, formulas.counts[start:end], -np.inf)
            energies[c] = _read_mixture(problem, phases[start:end], amounts[start:end])
            n_compounds[c] = n_phases - len(elements)
    return Mixtures(energies, n_compounds, phases, amounts)
