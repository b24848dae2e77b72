"""Relaxing many crystals at once: each call of the force field serves all that are under way."""

from collections.abc import Iterator, Sequence

import numpy as np

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.generation.candidates import estimated_scales
from matformer.numerics.arrays import Floats
from matformer.relaxation.descent import FORCE_TOLERANCE, Aim, Descent, Ending, Relaxed, descend
from matformer.relaxation.force_field import Cell, ForceField, ForceFieldFault, Response
from matformer.relaxation.symmetries import primitive_with_symmetries

BATCH_ATOMS = 400
MAX_ATOMS = 1000  # of a primitive cell; a descent's memory grows with the square
TRUSTED_SCALE = 0.05  # a cell's own lengths are kept if they are this near the estimated ones


def relax_crystals(
    crystals: Crystals,
    force_field: ForceField,
    ceilings: Floats | None = None,
    *,
    tolerance: float = FORCE_TOLERANCE,
    batch_atoms: int = BATCH_ATOMS,
) -> list[Relaxed]:
    """Each one's primitive cell, relaxed. A fault in one is its `ending`, and stops nothing.

    A descent that will clearly stay over its ceiling, in the force field's eV/atom, is cut short.
    """
    ceilings = np.full(len(crystals), np.inf) if ceilings is None else ceilings
    scales = estimated_scales(crystals)
    volumes = crystals.volume_per_atom * scales**3
    scales = np.where(np.abs(np.log(scales)) < TRUSTED_SCALE, 1, scales)
    descents = (
        _guarded(crystals[c], scales[c], Aim(volumes[c], ceilings[c], tolerance), force_field)
        for c in range(len(crystals))
    )
    ended = dict(_side_by_side(descents, force_field, batch_atoms))
    results = [ended[c] for c in range(len(crystals))]
    for c, fault in find_faults(Crystals.stack(each.crystal for each in results)).items():
        results[c] = Relaxed(
            crystals[c], np.nan, Ending.COLLAPSED, results[c].n_steps, fault.message
        )
    return results


def _guarded(crystal: Crystal, scale: float, aim: Aim, force_field: ForceField) -> Descent:
    known = force_field.numbers
    if lacking := [] if known is None else sorted(set(crystal.numbers.tolist()) - set(known)):
        message = f"{force_field.name} lacks {', '.join(SYMBOLS[z] for z in lacking)}."
        return Relaxed(crystal, np.nan, Ending.UNKNOWN_ELEMENT, 0, message)
    start = Cell(*primitive_with_symmetries(crystal._replace(lattice=crystal.lattice * scale)))
    if (n_atoms := len(start.crystal.numbers)) > MAX_ATOMS:
        message = f"Its primitive cell has {n_atoms:,} atoms, and {MAX_ATOMS:,} can be relaxed."
        return Relaxed(crystal, np.nan, Ending.TOO_LARGE, 0, message)
    try:
        return (yield from descend(start, aim))
    except ForceFieldFault as fault:
        return Relaxed(crystal, np.nan, Ending.FAILED, 0, str(fault))


def _side_by_side(
    descents: Iterator[Descent], force_field: ForceField, batch_atoms: int
) -> Iterator[tuple[int, Relaxed]]:
    """Each descent's number and result, as they end."""
    waiting = enumerate(descents)
    under_way: dict[int, tuple[Descent, Cell]] = {}

    def advance(
        number: int, descent: Descent, answer: Response | ForceFieldFault | None
    ) -> Iterator[tuple[int, Relaxed]]:
        try:
            if isinstance(answer, ForceFieldFault):
                cell = descent.throw(answer)
            else:
                cell = next(descent) if answer is None else descent.send(answer)
            under_way[number] = descent, cell
        except StopIteration as end:
            under_way.pop(number, None)
            yield number, end.value

    while True:
        while _n_atoms([cell for _, cell in under_way.values()]) < batch_atoms and (
            coming := next(waiting, None)
        ):
            yield from advance(*coming, None)
        if not under_way:
            return
        answers = force_field.respond([cell for _, cell in under_way.values()])
        for (number, (descent, _)), answer in zip(list(under_way.items()), answers, strict=True):
            yield from advance(number, descent, _checked(answer))


def _n_atoms(cells: Sequence[Cell]) -> int:
    return sum(len(cell.crystal.numbers) for cell in cells)


def _checked(answer: Response | ForceFieldFault) -> Response | ForceFieldFault:
    if isinstance(answer, Response) and not all(np.isfinite(part).all() for part in answer):
        return ForceFieldFault("The force field gave an energy or a force that is no number.")
    return answer
