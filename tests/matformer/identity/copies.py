"""Other ways of writing the same crystal."""

import itertools

import numpy as np
import pyarrow.parquet as pq
from scipy.spatial.transform import Rotation

from matformer.crystal.crystals import Crystal, Crystals
from matformer.identity import Shard, signatures_of


def read_sample(path, step):
    table = pq.read_table(path, columns=["lattice", "numbers", "frac_coords"])
    return Crystals.from_arrow(table).take(np.arange(0, len(table), step))


def shard_of(crystals):
    crystals = crystals if isinstance(crystals, Crystals) else Crystals.stack(crystals)
    signatures = signatures_of(crystals)
    return Shard(len(crystals), lambda: signatures, lambda: crystals)


def supercell(crystal, repeats):
    shifts = np.array(list(itertools.product(*map(range, repeats))))
    coords = (crystal.frac_coords + shifts[:, None]).reshape(-1, 3) / repeats
    return Crystal(
        np.diag(repeats) @ crystal.lattice, np.tile(crystal.numbers, len(shifts)), coords
    )


def sheared(crystal, random):
    change = np.eye(3)
    change[tuple(random.permutation(3)[:2])] = random.choice([-1, 1])
    change = change[random.permutation(3)]
    coords = crystal.frac_coords @ np.linalg.inv(change)
    return Crystal(change @ crystal.lattice, crystal.numbers, coords)


def disguised(crystal, random, decimals, max_repeats=2):
    """In a slanted supercell, turned or mirrored, shifted, shuffled and rounded."""
    repeats = random.permutation([1, *random.integers(1, max_repeats + 1, 2)])
    lattice, numbers, coords = sheared(supercell(sheared(crystal, random), repeats), random)
    turn = Rotation.random(rng=random).as_matrix() * random.choice([-1, 1])
    order = random.permutation(len(numbers))
    coords = (coords[order] + random.random(3)) % 1
    return Crystal((lattice @ turn).round(decimals), numbers[order], coords.round(decimals))
