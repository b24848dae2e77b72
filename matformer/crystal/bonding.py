"""What a cell's short distances say of its chemistry."""

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.crystals import Crystals
from matformer.crystal.neighbours import find_within, make_grid, order_few
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

ROOM = 256  # neighbours of one atom that are looked at
Cells = tuple[Floats, NDArray[np.int16], Floats, Ints]


def has_cell(crystals: Crystals) -> NDArray[np.bool_]:
    """False for the bare atoms of a formula."""
    return np.asarray(crystals.lattice.any(axis=(1, 2)))


def shortest_like_bonds(crystals: Crystals, elements: Ints, reach: float) -> Floats:
    """Å between two atoms of each crystal's element; infinite past `reach`, or for element 0."""
    return _shortest(_cells(crystals), np.where(has_cell(crystals), elements, 0), reach)


def highest_shell_means(crystals: Crystals, elements: Ints, values: Floats) -> Floats:
    """Of the atoms of each crystal's element: the highest mean of `values`, by atomic number, over
    an atom's nearest neighbours. Those are up to four, within 0.4 Å of the nearest.
    """
    return _shell_means(_cells(crystals), np.where(has_cell(crystals), elements, 0), values)


def _cells(crystals: Crystals) -> Cells:
    return crystals.lattice, crystals.numbers, crystals.frac_coords, crystals.offsets


@kernel
def _shortest(cells: Cells, elements: Ints, reach: float) -> Floats:
    lattices, numbers, frac_coords, offsets = cells
    shortest = np.full(len(elements), np.inf)
    source, vectors = np.empty(ROOM, np.int64), np.empty((ROOM, 4))
    for c in range(len(elements)):
        if not elements[c]:
            continue
        first = offsets[c]
        grid = make_grid(lattices[c], frac_coords[first : offsets[c + 1]])
        for i in range(offsets[c + 1] - first):
            if numbers[first + i] == elements[c]:
                for e in range(
                    min(ROOM, find_within(grid, grid.positions[i], reach, source, vectors))
                ):
                    if numbers[first + source[e]] == elements[c] and vectors[e, 3] > 1e-8:
                        shortest[c] = min(shortest[c], vectors[e, 3])
    return shortest


@kernel
def _shell_means(cells: Cells, elements: Ints, values: Floats) -> Floats:
    lattices, numbers, frac_coords, offsets = cells
    highest, order = np.zeros(len(elements)), np.empty(ROOM, np.int64)
    source, vectors = np.empty(ROOM, np.int64), np.empty((ROOM, 4))
    for c in range(len(elements)):
        if not elements[c]:
            continue
        first = offsets[c]
        grid = make_grid(lattices[c], frac_coords[first : offsets[c + 1]])
        for i in range(offsets[c + 1] - first):
            if numbers[first + i] != elements[c]:
                continue
            n_found = min(ROOM, find_within(grid, grid.positions[i], 3.2, source, vectors))
            order_few(vectors[:, 3], n_found, order)  # the atom itself comes first
            total, n_near = 0.0, 0
            for e in order[1 : min(n_found, 5)]:
                if vectors[e, 3] < vectors[order[1], 3] + 0.4:
                    total, n_near = total + values[numbers[first + source[e]]], n_near + 1
            highest[c] = max(highest[c], total / max(n_near, 1))
    return highest
