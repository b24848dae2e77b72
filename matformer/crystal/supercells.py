"""Superlattices, and a crystal repeated on one. A matrix's rows count the crystal's own vectors."""

from functools import lru_cache
from itertools import count

import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.crystal.lattice import reduce_basis
from matformer.numerics.arrays import Floats, Ints


@lru_cache(maxsize=64)
def hermite_forms(size: int) -> Ints:
    """(n, 3, 3): one matrix for each superlattice of `size` cells."""
    forms = []
    for a in (n for n in range(1, size + 1) if size % n == 0):
        for b in (n for n in range(1, size + 1) if size // a % n == 0):
            block = np.tile(np.diag([a, b, size // a // b]), (a * a * b, 1, 1))
            block[:, 1, 0], block[:, 2, 0], block[:, 2, 1] = np.indices((a, a, b)).reshape(3, -1)
            forms.append(block)
    return np.concatenate(forms)


def most_compact(lattice: Floats, forms: Ints) -> tuple[Ints, float]:
    """The form that keeps an atom farthest from its images, and that distance in Å."""
    lengths = np.linalg.norm([reduce_basis(basis) for basis in forms @ lattice], axis=2)
    best = np.lexsort((lengths.sum(axis=1).round(4), -lengths.min(axis=1).round(4)))[0]
    return forms[best], float(lengths[best].min())


def symmetric_superlattice(lattice: Floats, rotations: Floats, length: float) -> Ints:
    """The smallest that the Cartesian `rotations` keep, and that has no vector under `length`."""
    turns = np.rint(lattice @ rotations @ np.linalg.inv(lattice))
    densest = length**3 / np.sqrt(2) / abs(np.linalg.det(lattice))
    for size in count(max(1, int(densest))):
        forms = hermite_forms(size)
        for turn in turns[1:]:
            forms = forms[_are_whole(forms @ turn @ np.linalg.inv(forms), (1, 2))]
        if len(forms) and (found := most_compact(lattice, forms))[1] >= length:
            break
    return found[0]


def commensurate_superlattice(wave_vectors: Floats) -> Ints:
    """The smallest in which waves repeat. (n, 3) fractions of the reciprocal cell."""
    for forms in map(hermite_forms, count(1)):
        if len(fitting := forms[_are_whole(forms @ wave_vectors.T, (1, 2))]):
            break
    return fitting[0]


def reduced_matrix(lattice: Floats, form: Ints) -> Ints:
    """The same superlattice by its shortest vectors, of the same hand."""
    matrix = np.rint(reduce_basis(form @ lattice) @ np.linalg.inv(lattice)).astype(np.int64)
    return matrix if np.linalg.det(matrix) > 0 else -matrix


def repeated(crystal: Crystal, form: Ints) -> Crystal:
    """On a Hermite form. The copies of each atom follow each other, and none is wrapped."""
    matrix = reduced_matrix(crystal.lattice, form)
    shifts = np.indices(tuple(form.diagonal())).reshape(3, -1).T
    coords = (crystal.frac_coords[:, None] + shifts).reshape(-1, 3) @ np.linalg.inv(matrix)
    return Crystal(matrix @ crystal.lattice, crystal.numbers.repeat(len(shifts)), coords)


def _are_whole(values: Floats, axes: tuple[int, ...]) -> np.ndarray:
    return np.asarray(np.abs(values - np.rint(values)).max(axis=axes) < 1e-6)
