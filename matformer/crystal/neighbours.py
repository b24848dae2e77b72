"""Periodic neighbour search on a grid of bins, in time linear in the number of atoms."""

from typing import NamedTuple

import numpy as np

from matformer.crystal.lattice import dot, invert, multiply, reduce_basis
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel, kernel_in_place

BIN_WIDTH = 3.0  # Å
MAX_BINS_PER_ATOM = 8  # bounds the grid of a cell that is mostly vacuum
# Å. Distances this close count as tied. The odd digits keep round inputs off the boundary.
TIE_TOLERANCE = 1.0037e-3


class Grid(NamedTuple):
    """A crystal in its reduced cell, with the atoms sorted into bins."""

    basis: Floats  # (3, 3) Å
    inverse: Floats  # (3, 3)
    volume: float  # Å³
    heights: Floats  # (3,) Å between opposite faces
    positions: Floats  # (n_atoms, 3) Å, inside the cell
    shape: Ints  # (3,) bins along each vector
    starts: Ints  # (n_bins + 1,) into `atoms`
    atoms: Ints  # (n_atoms,) by bin


class Neighbours(NamedTuple):
    """Atom i receives the edges `starts[i]:starts[i + 1]`, nearest first."""

    starts: Ints  # (n_atoms + 1,)
    source: Ints  # (n_edges,)
    vectors: Floats  # (n_edges, 4): from the atom to the image, and the distance, Å


@kernel
def make_grid(lattice: Floats, frac_coords: Floats) -> Grid:
    n_atoms = len(frac_coords)
    basis = reduce_basis(lattice)
    inverse, volume = invert(basis)
    heights, shape = np.empty(3), np.empty(3, np.int64)
    for k in range(3):
        heights[k] = 1 / np.sqrt(dot(inverse[:, k], inverse[:, k]))
        shape[k] = max(1, int(heights[k] / BIN_WIDTH))
    while shape[0] * shape[1] * shape[2] > MAX_BINS_PER_ATOM * n_atoms:
        for k in range(3):
            shape[k] = (shape[k] + 1) // 2

    wrapped = multiply(frac_coords, multiply(lattice, inverse))
    bins = np.zeros(n_atoms, np.int64)
    starts = np.zeros(shape[0] * shape[1] * shape[2] + 2, np.int64)
    for i in range(n_atoms):
        for k in range(3):
            wrapped[i, k] -= np.floor(wrapped[i, k])
            bins[i] = bins[i] * shape[k] + min(int(wrapped[i, k] * shape[k]), shape[k] - 1)
        starts[bins[i] + 2] += 1
    for b in range(2, len(starts)):
        starts[b] += starts[b - 1]
    atoms = np.empty(n_atoms, np.int64)
    for i in range(n_atoms):
        atoms[starts[bins[i] + 1]] = i
        starts[bins[i] + 1] += 1
    positions = multiply(wrapped, basis)
    return Grid(basis, inverse, volume, heights, positions, shape, starts[:-1], atoms)


@kernel_in_place
def _bin_range(grid: Grid, point: Floats, radius: float, axis: int) -> tuple[int, int, int]:
    """The first bin within reach, as a cell and a bin of it, and how many are."""
    centre, reach = dot(point, grid.inverse[:, axis]), radius / grid.heights[axis]
    n_bins = grid.shape[axis]
    first, last = np.floor((centre - reach) * n_bins), np.floor((centre + reach) * n_bins)
    cell = np.floor((first + 0.5) / n_bins)  # integers would take several times as long to divide
    return int(cell), int(first - cell * n_bins), int(last - first) + 1


@kernel_in_place
def find_within(grid: Grid, point: Floats, radius: float, source: Ints, vectors: Floats) -> int:
    """Count the images within `radius` of a point, and record as many as the arrays hold."""
    positions, (n_a, n_b, n_c) = grid.positions, grid.shape
    (ax, ay, az), (bx, by, bz), (cx, cy, cz) = grid.basis[0], grid.basis[1], grid.basis[2]
    cell_a, bin_a, width_a = _bin_range(grid, point, radius, 0)
    first_cell_b, first_bin_b, width_b = _bin_range(grid, point, radius, 1)
    first_cell_c, first_bin_c, width_c = _bin_range(grid, point, radius, 2)
    (px, py, pz), count = point, 0
    for _ in range(width_a):
        cell_b, bin_b = first_cell_b, first_bin_b
        for _ in range(width_b):
            row = (bin_a * n_b + bin_b) * n_c
            cell_c, bin_c, end = first_cell_c, first_bin_c, first_bin_c + width_c
            while end > 0:  # the bins of one image of the cell lie side by side
                sx = cell_a * ax + cell_b * bx + cell_c * cx - px
                sy = cell_a * ay + cell_b * by + cell_c * cy - py
                sz = cell_a * az + cell_b * bz + cell_c * cz - pz
                for slot in range(grid.starts[row + bin_c], grid.starts[row + min(end, n_c)]):
                    j = np.uint64(grid.atoms[np.uint64(slot)])  # spares the test for a negative
                    x, y, z = positions[j, 0] + sx, positions[j, 1] + sy, positions[j, 2] + sz
                    square = x * x + y * y + z * z
                    if square <= radius * radius:
                        if count < len(source):
                            source[count] = j
                            vectors[count, 0], vectors[count, 1], vectors[count, 2] = x, y, z
                            vectors[count, 3] = np.sqrt(square)
                        count += 1
                cell_c, bin_c, end = cell_c + 1, 0, end - n_c
            cell_b, bin_b = (cell_b + 1, 0) if bin_b + 1 == n_b else (cell_b, bin_b + 1)
        cell_a, bin_a = (cell_a + 1, 0) if bin_a + 1 == n_a else (cell_a, bin_a + 1)
    return count


@kernel_in_place
def order_few(values: Floats, count: int, order: Ints) -> None:
    """Write the rising order of the first `count` values; an insertion sort, for a few dozen."""
    for i in range(count):
        slot = i
        while slot > 0 and values[order[slot - 1]] > values[i]:
            order[slot] = order[slot - 1]
            slot -= 1
        order[slot] = i


@kernel
def _search(grid: Grid, n_neighbours: int, n_nearby: int, found: Neighbours) -> bool:
    """Fill `found`, looking at `n_nearby` images an atom at most. False if either is too small."""
    source, vectors = np.empty(n_nearby, np.int64), np.empty((n_nearby, 4))
    order = np.empty(n_nearby, np.int64)
    radius, n_edges = 3.3, 0
    for i in range(len(grid.positions)):
        reach = 1.08 * radius  # the last atom's radius is a good guess
        while True:
            count = find_within(grid, grid.positions[i], reach, source, vectors)
            if count > n_nearby:
                return False
            if count > n_neighbours:  # the atom itself is among them, and comes first
                order_few(vectors[:, 3], count, order)
                radius = vectors[order[n_neighbours], 3] + TIE_TOLERANCE
                if radius <= reach:
                    break
            reach *= 1.15
        if n_edges + count > len(found.source):
            return False
        for slot in range(1, count):
            if vectors[order[slot], 3] <= radius:
                found.source[n_edges] = source[order[slot]]
                for k in range(4):
                    found.vectors[n_edges, k] = vectors[order[slot], k]
                n_edges += 1
        found.starts[i + 1] = n_edges
    return True


@kernel
def find_neighbours(grid: Grid, n_neighbours: int) -> Neighbours:
    """Every image as near to each atom as its `n_neighbours`-th nearest, ties included."""
    n_atoms, n_nearby = len(grid.positions), 16 * n_neighbours
    while True:
        room = n_nearby + n_atoms * min(n_nearby // 8, 16 * n_neighbours + n_nearby // 256)
        starts = np.zeros(n_atoms + 1, np.int64)
        found = Neighbours(starts, np.empty(room, np.int64), np.empty((room, 4)))
        if _search(grid, n_neighbours, n_nearby, found):
            return Neighbours(starts, found.source[: starts[-1]], found.vectors[: starts[-1]])
        n_nearby *= 4
