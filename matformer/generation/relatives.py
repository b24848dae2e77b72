"""The proposer of a good crystal's relatives: what it may become with other atoms on its sites."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.supercells import repeated
from matformer.generation.derivatives import STAND_IN
from matformer.generation.plausibility import substitution_chances
from matformer.generation.proposer import Job, digest_of, library_table
from matformer.generation.superstructures import superstructures
from matformer.generation.symmetry import find_symmetry, operations_of
from matformer.generation.systems import System
from matformer.numerics.arrays import Floats, Ints

SUBSTITUTION, ORDERING, VACANCY, INSERTION = "substitution", "ordering", "vacancy", "insertion"
MOST_OF_A_KIND = {SUBSTITUTION: 24, ORDERING: 40, VACANCY: 8, INSERTION: 10}  # for one parent
# Of the atoms. With less of an element, a crystal is its parent with a dopant, and no new compound.
LEAST_SHARE = 1 / 12
PARENTS_A_JOB = 4
SMALL_CELL, N_SUPERSTRUCTURES = 6, 6  # atoms in a cell that is also ordered in its supercells
GRID = 12  # points along each axis at which voids are looked for; it holds the special positions
N_VOIDS, LEAST_VOID = 2, 1.5  # Å from the nearest atom
_NEIGHBOUR_CELLS = np.array(list(product((-1, 0, 1), repeat=3)))


class _Relative(NamedTuple):
    cell: Crystal
    plausibility: float


class Relatives:
    """Substitutions, orderings, vacancies and insertions, all within the given systems.

    `systems` must include their own subsystems. `prototype` names the kind of change.
    """

    def __init__(
        self, parents: Sequence[tuple[str, Crystal]], systems: Sequence[System], max_atoms: int
    ) -> None:
        self._parents, self._systems, self._max_atoms = parents, set(systems), max_atoms
        self.n_candidates = len(parents) * sum(MOST_OF_A_KIND.values())

    def jobs(self) -> Iterator[Job]:
        for start in range(0, len(self._parents), PARENTS_A_JOB):
            yield partial(self._build, self._parents[start : start + PARENTS_A_JOB])

    def _build(self, parents: Sequence[tuple[str, Crystal]]) -> pa.Table:
        made = [(id, *each) for id, crystal in parents for each in self._of(crystal)]
        faulty = find_faults(Crystals.stack(each.cell for _, _, each in made))
        made = [each for n, each in enumerate(made) if n not in faulty]
        return library_table(
            Crystals.stack(each.cell for _, _, each in made),
            [digest_of(each.cell, str(each.cell.numbers.tolist())) for _, _, each in made],
            [kind for _, kind, _ in made],
            [None] * len(made),
            [id for id, _, _ in made],
            np.array([each.plausibility for _, _, each in made]),
        )

    def _of(self, crystal: Crystal) -> Iterator[tuple[str, _Relative]]:
        """The likeliest relatives of each kind."""
        symmetry = find_symmetry(crystal)
        cell = symmetry.cell if symmetry else crystal
        labels = symmetry.orbits if symmetry else np.arange(len(cell.numbers))
        orbits = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        own = set(cell.numbers.tolist())
        guests = sorted({z for system in self._systems if own <= set(system) for z in system})
        kinds = {
            SUBSTITUTION: _substitutions(cell, sorted(self._systems)),
            ORDERING: _orderings(cell, orbits, guests),
            VACANCY: _vacancies(cell, orbits),
            INSERTION: _insertions(cell, guests),
        }
        for kind, relatives in kinds.items():
            fitting = sorted(
                filter(partial(self._fits, kind), relatives), key=lambda each: -each.plausibility
            )
            yield from ((kind, each) for each in fitting[: MOST_OF_A_KIND[kind]])

    def _fits(self, kind: str, relative: _Relative) -> bool:
        elements, counts = np.unique(relative.cell.numbers, return_counts=True)
        if tuple(elements.tolist()) not in self._systems or counts.sum() > self._max_atoms:
            return False
        return kind == SUBSTITUTION or counts.min() >= LEAST_SHARE * counts.sum()


def _substitutions(cell: Crystal, systems: Sequence[System]) -> Iterator[_Relative]:
    """The same structure with the elements of another system, or with its own exchanged."""
    own, slots = np.unique(cell.numbers, return_inverse=True)
    for system in (each for each in systems if len(each) == len(own)):
        for elements in map(np.array, permutations(system)):
            if (elements != own).any():
                chance = substitution_chances()[own, elements].prod()
                yield _Relative(cell._replace(numbers=elements[slots].astype(np.int16)), chance)


def _orderings(cell: Crystal, orbits: list[Ints], guests: Sequence[int]) -> Iterator[_Relative]:
    """Another element on some sites of one, which moves the formula towards a neighbour's."""
    choices = [(cell, atoms, 1.0) for atoms in orbits]
    choices += [(cell, atoms[:1], 0.5 / len(atoms)) for atoms in orbits if len(atoms) > 1]
    for element in np.unique(cell.numbers).tolist() if len(cell.numbers) <= SMALL_CELL else ():
        for each in superstructures(cell, element)[:N_SUPERSTRUCTURES]:
            is_changed = each.cell.numbers == STAND_IN
            wide = each.cell._replace(numbers=np.where(is_changed, element, each.cell.numbers))
            choices.append((wide, np.flatnonzero(is_changed), each.chance * 10))
    for host, atoms, chance in choices:
        old = int(host.numbers[atoms[0]])
        for new in (z for z in guests if z != old):
            numbers = host.numbers.astype(np.int16)
            numbers[atoms] = new
            yield _Relative(
                host._replace(numbers=numbers), chance * substitution_chances()[old, new]
            )


def _vacancies(cell: Crystal, orbits: list[Ints]) -> Iterator[_Relative]:
    """Without one set of equivalent atoms, one of them, or one in every second cell."""
    for atoms in orbits:
        yield _Relative(_without(cell, atoms), 0.1 / len(atoms))
        if len(atoms) > 1:
            yield _Relative(_without(cell, atoms[:1]), 0.05)
    if len(cell.numbers) <= SMALL_CELL:
        shortest = np.linalg.norm(cell.lattice, axis=1).argmin()
        wide = repeated(cell, np.diag(np.where(np.arange(3) == shortest, 2, 1)))
        for element in np.unique(wide.numbers):
            yield _Relative(_without(wide, np.flatnonzero(wide.numbers == element)[:1]), 0.03)


def _without(cell: Crystal, atoms: Ints) -> Crystal:
    kept = np.delete(np.arange(len(cell.numbers)), atoms)
    return Crystal(cell.lattice, cell.numbers[kept], cell.frac_coords[kept])


def _insertions(cell: Crystal, guests: Sequence[int]) -> Iterator[_Relative]:
    """With an element in one of the largest voids, or in all that are equivalent to it."""
    turns, shifts = operations_of(cell)
    grid = np.array(list(product(range(GRID), repeat=3))) / GRID
    room = _distances(grid, cell.frac_coords, cell.lattice).min(axis=1)
    for number in range(N_VOIDS):
        if room.max() < LEAST_VOID:
            return
        void = grid[room.argmax()]
        images = np.unique(np.round((void @ turns + shifts) % 1, 6) % 1, axis=0)
        apart = _distances(images, images, cell.lattice) + LEAST_VOID * np.eye(len(images))
        fillings = (
            [void[None], images] if len(images) > 1 and apart.min() >= LEAST_VOID else [void[None]]
        )
        for places, element in product(fillings, guests):
            numbers = np.append(cell.numbers, [element] * len(places)).astype(np.int16)
            filled = Crystal(cell.lattice, numbers, np.concatenate([cell.frac_coords, places]))
            yield _Relative(filled, 0.05 / (number + 1))
        room[_distances(grid, images, cell.lattice).min(axis=1) < LEAST_VOID] = 0


def _distances(points: Floats, others: Floats, lattice: Floats) -> Floats:
    """Å, (n_points, n_others), to the nearest image. Both are fractional, in a reduced cell."""
    gaps = points[:, None] - others
    gaps, steps = (gaps - gaps.round()) @ lattice, _NEIGHBOUR_CELLS @ lattice
    squares = (gaps**2).sum(axis=2) + (2 * gaps @ steps.T + (steps**2).sum(axis=1)).min(axis=2)
    return np.sqrt(np.maximum(squares, 0))
