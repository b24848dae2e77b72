"""The proposer of crystals near some good ones, which a relaxation alone would not reach."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.supercells import hermite_forms, repeated
from matformer.generation.proposer import Job, library_table

CELLS_A_JOB = 500


class Mutations:
    """The earlier a parent, the more children it has. `prototype` names the kind of change."""

    def __init__(
        self,
        parents: Sequence[tuple[str, Crystal]],
        n_cells: int,
        max_atoms: int,
        seed: Sequence[int],
    ) -> None:
        self._parents, self._max_atoms, self._seed = parents, max_atoms, seed
        self.n_candidates = n_cells if parents else 0

    def jobs(self) -> Iterator[Job]:
        for start in range(0, self.n_candidates, CELLS_A_JOB):
            yield partial(self._build, start, min(CELLS_A_JOB, self.n_candidates - start))

    def _build(self, start: int, n_cells: int) -> pa.Table:
        generator, made = np.random.default_rng([*self._seed, start]), []
        odds = 1 / np.arange(1, len(self._parents) + 1)
        for parent in generator.choice(len(odds), n_cells, p=odds / odds.sum()):
            id, crystal = self._parents[parent]
            sizes = [
                n for n in (1, 2, 2, 4) if n == 1 or n * len(crystal.numbers) <= self._max_atoms
            ]
            forms = hermite_forms(sizes[generator.integers(len(sizes))])
            change = _CHANGES[generator.integers(len(_CHANGES))]
            cell = change(repeated(crystal, forms[generator.integers(len(forms))]), generator)
            made.append((cell, change.__name__.lstrip("_"), id))
        faulty = find_faults(Crystals.stack(cell for cell, _, _ in made))
        made = [each for n, each in enumerate(made) if n not in faulty]
        crystals = Crystals.stack(cell for cell, _, _ in made)
        return library_table(
            crystals,
            [key.hex()[:10] for key in crystals.keys()],  # noqa: SIM118
            [name for _, name, _ in made],
            [None] * len(made),
            [id for _, _, id in made],
            np.ones(len(made)),
        )


def _swapped(crystal: Crystal, generator: np.random.Generator) -> Crystal:
    """Some atoms of two elements change places."""
    numbers, elements = crystal.numbers.copy(), np.unique(crystal.numbers)
    if len(elements) < 2:
        return _shaken(crystal, generator)
    pair = generator.choice(elements, 2, replace=False)
    first, second = (generator.permutation(np.flatnonzero(numbers == z)) for z in pair)
    n = generator.integers(min(len(first), len(second))) + 1
    numbers[first[:n]], numbers[second[:n]] = pair[::-1]
    return crystal._replace(numbers=numbers)


def _slipped(crystal: Crystal, generator: np.random.Generator) -> Crystal:
    """Half of the cell slides over the other half, or the whole over its next image."""
    axis = generator.integers(3)
    coords = (crystal.frac_coords + generator.random(3)) % 1
    steps = (2, 3, 4)[generator.integers(3)]
    slip = np.insert(generator.permutation([1, int(generator.integers(steps))]) / steps, axis, 0)
    if generator.random() < 0.5:
        return crystal._replace(frac_coords=coords + (coords[:, axis, None] < 0.5) * slip)
    lattice = crystal.lattice.copy()
    lattice[axis] += slip @ crystal.lattice
    return Crystal(lattice, crystal.numbers, coords @ crystal.lattice @ np.linalg.inv(lattice))


def _shaken(crystal: Crystal, generator: np.random.Generator) -> Crystal:
    """Out of its symmetry, so that it can fall off a saddle."""
    strain = generator.normal(0, 0.03, (3, 3))
    moves = generator.normal(0, 0.15, crystal.frac_coords.shape) @ np.linalg.inv(crystal.lattice)
    lattice = crystal.lattice @ (np.eye(3) + strain + strain.T)
    return Crystal(lattice, crystal.numbers, crystal.frac_coords + moves)


_CHANGES = (_swapped, _slipped, _shaken)
