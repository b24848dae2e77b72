"""One crystal's relaxation: a descent that keeps its symmetry, and another if that strands it.

A symmetric guess can settle into an open framework or a lattice of molecules, far above where DFT
would take it. Shaken out of its symmetry and squeezed for a while, it finds a denser minimum.
"""

from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.generation.candidates import estimated_scales
from matformer.relaxation.descent import (
    FORCE_TOLERANCE,
    Constraints,
    Descent,
    Relaxed,
    StoppingCriteria,
    Termination,
    descend,
)
from matformer.relaxation.force_field import Cell, ForceField, ForceFieldFault, SinglePoint
from matformer.relaxation.symmetries import Symmetries, primitive_with_symmetries

MAX_ATOMS = 1000  # of a primitive cell; a descent's memory grows with the square
SWELLING = (0.3, 6.0)  # of the estimated volume: past these a cell has collapsed or exploded
PACKING = 0.6  # the share of a dense crystal that its covalent spheres fill
TRUSTED_SCALE = 0.05  # a cell's own lengths are kept if they are this near the estimated ones
SHAKE = 0.15  # Å
PRESSURE = 0.03  # eV/Å³, which is 4.8 GPa
SQUEEZED_TOLERANCE = 0.15  # eV/Å
WORTH_ASYMMETRY = 0.02  # eV/atom: the least gain for which the second result is taken


class Guess(NamedTuple):
    crystal: Crystal  # as given
    scale: float  # on its lengths, to start from
    aim: StoppingCriteria
    expected: float  # eV/atom; a first result over this is tried again
    constraints: Constraints | None = None  # with any, the cell and its atoms' order are kept


def relax(
    crystal: Crystal,
    force_field: ForceField,
    *,
    tolerance: float = FORCE_TOLERANCE,
    ceiling: float = np.inf,
    expected: float = np.inf,
    constraints: Constraints | None = None,
    is_guess: bool = True,
) -> Descent:
    """Its primitive cell, relaxed. A fault is the result's `ending`, and leaves it as it was.

    In the force field's own eV/atom: a descent that will clearly stay over its `ceiling` is cut
    short, and one that ends over what is `expected` is tried again. What is no guess starts at
    its own volume.
    """
    alone = Crystals.stack([crystal])
    [scale] = estimated_scales(alone)
    usual = alone.volume_per_atom[0] * scale**3
    # The estimate for an open framework is far over the volume that it may soundly fall to.
    packed = 4 / 3 * np.pi * np.mean(covalent_radii[crystal.numbers] ** 3) / PACKING
    volumes = SWELLING[0] * min(usual, packed), SWELLING[1] * usual
    scale = 1.0 if abs(np.log(scale)) < TRUSTED_SCALE or not is_guess else scale
    guess = Guess(
        crystal, scale, StoppingCriteria(volumes, ceiling, tolerance), expected, constraints
    )
    result = yield from relax_guess(guess, force_field)
    if not result.ending.is_sound:
        return result._replace(crystal=crystal, energy=np.nan)
    for fault in find_faults(Crystals.stack([result.crystal])).values():
        return Relaxed(crystal, np.nan, Termination.COLLAPSED, result.n_steps, fault.message)
    return result


def relax_guess(guess: Guess, force_field: ForceField) -> Descent:
    crystal, known = guess.crystal, force_field.numbers
    if lacking := [] if known is None else sorted(set(crystal.numbers.tolist()) - set(known)):
        message = f"{force_field.name} lacks {', '.join(SYMBOLS[z] for z in lacking)}."
        return Relaxed(crystal, np.nan, Termination.UNKNOWN_ELEMENT, 0, message)
    scaled = crystal._replace(lattice=crystal.lattice * guess.scale)
    as_given = Cell(crystal, Symmetries.none(len(crystal.numbers)))
    start = as_given if guess.constraints else Cell(*primitive_with_symmetries(scaled))
    if (n_atoms := len(start.crystal.numbers)) > MAX_ATOMS:
        message = (
            f"Its primitive cell has {n_atoms:,} atoms, and at most {MAX_ATOMS:,} can be relaxed."
        )
        return Relaxed(crystal, np.nan, Termination.TOO_LARGE, 0, message)
    try:
        first = yield from descend(start, guess.aim, guess.constraints)
    except ForceFieldFault as fault:
        return Relaxed(crystal, np.nan, Termination.FAILED, 0, str(fault))
    if guess.constraints or (first.ending.is_sound and first.energy <= guess.expected):
        return first
    try:
        second = yield from _try_again(
            (first if first.ending.is_sound else start).crystal, guess.aim
        )
    except ForceFieldFault:
        return first
    is_lower = not first.ending.is_sound or second.energy < first.energy - WORTH_ASYMMETRY
    best = second if second.ending.is_sound and is_lower else first
    return best._replace(n_steps=first.n_steps + second.n_steps)


def _try_again(crystal: Crystal, aim: StoppingCriteria) -> Descent:
    moves = np.random.default_rng(0).normal(0, SHAKE, crystal.frac_coords.shape)
    shaken = crystal._replace(
        frac_coords=crystal.frac_coords + moves @ np.linalg.inv(crystal.lattice)
    )
    free = Symmetries.none(len(crystal.numbers))
    loosely = aim._replace(ceiling=np.inf, tolerance=SQUEEZED_TOLERANCE)
    squeezed = yield from _under_pressure(descend(Cell(shaken, free), loosely))
    if not squeezed.ending.is_sound:
        return squeezed
    released = yield from descend(Cell(squeezed.crystal, free), aim)
    return released._replace(n_steps=squeezed.n_steps + released.n_steps)


def _under_pressure(descent: Descent) -> Descent:
    """The same descent, on the enthalpy."""
    cell = next(descent)
    while True:
        energy, forces, virial = yield cell
        work = PRESSURE * abs(np.linalg.det(cell.crystal.lattice))
        try:
            cell = descent.send(SinglePoint(energy + work, forces, virial + work * np.eye(3)))
        except StopIteration as end:
            return end.value
