"""Relaxing many crystals at once: each call of the force field serves all that are under way."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase.data import covalent_radii

from matformer.crystal.checks import find_faults
from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals
from matformer.generation.candidates import estimated_scales
from matformer.numerics.arrays import Floats
from matformer.relaxation.attempts import Guess, relax_guess
from matformer.relaxation.descent import FORCE_TOLERANCE, Aim, Descent, Ending, Relaxed
from matformer.relaxation.force_field import Cell, ForceField, ForceFieldFault, Response

BATCH_ATOMS = 400
SWELLING = (0.3, 6.0)  # of the estimated volume: past these a cell has collapsed or exploded
PACKING = 0.6  # the share of a dense crystal that its covalent spheres fill
TRUSTED_SCALE = 0.05  # a cell's own lengths are kept if they are this near the estimated ones


def relax_crystals(
    crystals: Crystals,
    force_field: ForceField,
    ceilings: Floats | None = None,
    expected: Floats | None = None,
    *,
    tolerance: float = FORCE_TOLERANCE,
    batch_atoms: int = BATCH_ATOMS,
) -> list[Relaxed]:
    """Each one's primitive cell, relaxed. A fault in one is its `ending`, and leaves it as it was.

    In the force field's own eV/atom: a descent that will clearly stay over its ceiling is cut
    short, and one that ends over what is expected is tried again.
    """
    ceilings, expected = (
        np.full(len(crystals), np.inf) if x is None else x for x in (ceilings, expected)
    )
    scales = estimated_scales(crystals)
    usual = crystals.volume_per_atom * scales**3
    # The estimate for an open framework is far over the volume that it may soundly fall to.
    packed = element_shares(crystals) @ (4 / 3 * np.pi * covalent_radii**3) / PACKING
    volumes = zip(SWELLING[0] * np.minimum(usual, packed), SWELLING[1] * usual, strict=True)
    scales = np.where(np.abs(np.log(scales)) < TRUSTED_SCALE, 1, scales)
    aims = (
        Aim(volume, ceiling, tolerance) for volume, ceiling in zip(volumes, ceilings, strict=True)
    )
    guesses = (Guess(crystals[c], scales[c], aim, expected[c]) for c, aim in enumerate(aims))
    descents = (relax_guess(guess, force_field) for guess in guesses)
    ended = dict(_side_by_side(descents, force_field, batch_atoms))
    results = [ended[c] for c in range(len(crystals))]
    results = [
        r if r.ending.is_sound else r._replace(crystal=crystals[c], energy=np.nan)
        for c, r in enumerate(results)
    ]
    for c, fault in find_faults(Crystals.stack(each.crystal for each in results)).items():
        results[c] = Relaxed(
            crystals[c], np.nan, Ending.COLLAPSED, results[c].n_steps, fault.message
        )
    return results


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
