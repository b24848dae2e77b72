"""Crystals for tests: real ones, generated ones, and other cells of the same crystal."""

from functools import cache

import numpy as np
import pyarrow.parquet as pq
from hypothesis import assume
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals

FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])


def crystal(lattice, numbers, frac_coords):
    return Crystal(
        np.array(lattice, float), np.array(numbers, np.int16), np.array(frac_coords, float)
    )


COPPER = crystal(3.6 * FCC, [29], [[0, 0, 0]])
ROCK_SALT = crystal(5.64 * FCC, [11, 17], [[0, 0, 0], [0.5, 0.5, 0.5]])


@cache
def table(path):
    return pq.read_table(path)


def sample(shared, name, n):
    """A table of n rows of a reference set, and their crystals."""
    rows = table(shared / "data" / f"{name}.parquet")
    rows = rows.take(np.random.default_rng(0).choice(len(rows), n, replace=False))
    return rows, Crystals.from_arrow(rows)


def each(crystals):
    return [crystals[c] for c in range(len(crystals))]


def rotate(c, rng):
    return c._replace(lattice=c.lattice @ Rotation.random(rng=rng).as_matrix())


def reflect(c, rng):
    return c._replace(lattice=c.lattice * [1, -1, 1])


def shift(c, rng):
    cells = rng.integers(-3, 4, c.frac_coords.shape)
    return c._replace(frac_coords=c.frac_coords + rng.random(3) + cells)


def reorder(c, rng):
    order = rng.permutation(len(c.numbers))
    return Crystal(c.lattice, c.numbers[order], c.frac_coords[order])


def rebase(c, rng):
    matrix = np.eye(3)
    for _ in range(4):
        i, j = rng.choice(3, 2, replace=False)
        matrix[i] += rng.integers(-2, 3) * matrix[j]
    return Crystal(matrix @ c.lattice, c.numbers, c.frac_coords @ np.linalg.inv(matrix))


def repeat(c, repeats):
    cells = np.array(list(np.ndindex(*repeats)))
    coords = (c.frac_coords[None] + cells[:, None]).reshape(-1, 3) / repeats
    return Crystal(c.lattice * np.array(repeats)[:, None], np.tile(c.numbers, len(cells)), coords)


def supercell(c, rng):
    """Any supercell is a diagonal one in some basis."""
    choices = [(2, 1, 1), (1, 3, 1), (2, 2, 1), (1, 1, 5), (2, 1, 3), (2, 2, 2)]
    return repeat(rebase(c, rng), choices[rng.integers(len(choices))])


def everything(c, rng):
    for change in (supercell, rebase, reorder, shift, reflect, rotate):
        c = change(c, rng)
    return c


CHANGES = [rotate, reflect, shift, reorder, rebase, supercell, everything]


@st.composite
def crystals(draw):
    """Small cells on a coarse grid, so rich in ties, symmetry and hidden translations."""
    lengths = [draw(st.sampled_from([2.5, 3.0, 4.0, 5.0, 6.0, 7.3, 21.0])) for _ in range(3)]
    shear = st.sampled_from([0.0, 0.0, 0.5, -0.5, 0.27, 1.9])
    lattice = np.array([[1, 0, 0], [draw(shear), 1, 0], [draw(shear), draw(shear), 1]]) * lengths
    place = st.sampled_from([0.0, 0.5, 0.25, 1 / 3, 2 / 3, 0.137])
    sites = draw(st.lists(st.tuples(place, place, place), min_size=1, max_size=6, unique=True))
    made = crystal(lattice, [draw(st.sampled_from([8, 26, 3])) for _ in sites], sites)
    assume(not find_faults(Crystals.stack([made])))
    return made


def limit_memory(network, n_crystals):
    """Make the network fail on larger batches, as a full GPU would."""
    import torch

    def check(_, inputs):
        if inputs[0].n_crystals > n_crystals:
            raise torch.OutOfMemoryError

    return network.register_forward_pre_hook(check)
