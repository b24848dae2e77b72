"""The test of identity itself: can one crystal be laid onto the other, atom for atom?"""

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.lattice import dot, invert, multiply
from matformer.crystal.neighbours import Grid, find_within
from matformer.crystal.primitive import count_elements
from matformer.numerics.arrays import Floats
from matformer.numerics.jit import kernel

LENGTH_TOLERANCE = 0.01  # Å, on the edges and face diagonals of the primitive cell
# Å, with one atom of each crystal laid exactly on the other. Covers four decimals in a 60 Å cell.
SITE_TOLERANCE = 0.02

Numbers = NDArray[np.int16]


@kernel
def _lattice_vectors(basis: Floats, length: float) -> Floats:
    """(n, 3) the vectors of a lattice that have this length, Å.

    The steps along the shortest basis vector are solved for, which keeps long cells cheap.
    """
    inverse, _ = invert(basis)
    longest, shortest = length + LENGTH_TOLERANCE, length - LENGTH_TOLERANCE
    a = 0
    for k in range(3):
        a = k if dot(basis[k], basis[k]) < dot(basis[a], basis[a]) else a
    b, c, square = (a + 1) % 3, (a + 2) % 3, dot(basis[a], basis[a])
    reach_b = int(longest * np.sqrt(dot(inverse[:, b], inverse[:, b])))
    reach_c = int(longest * np.sqrt(dot(inverse[:, c], inverse[:, c])))
    vectors, n_found, base = np.empty((24, 3)), 0, np.empty(3)
    for y in range(-reach_b, reach_b + 1):
        for z in range(-reach_c, reach_c + 1):
            for k in range(3):
                base[k] = y * basis[b, k] + z * basis[c, k]
            foot = -dot(base, basis[a]) / square
            height_squared = dot(base, base) - foot * foot * square
            if height_squared > longest**2:
                continue
            outer = np.sqrt((longest**2 - height_squared) / square)
            inner = np.sqrt(max(shortest**2 - height_squared, 0.0) / square)
            for low, high in ((foot - outer, foot - inner), (foot + inner, foot + outer)):
                for x in range(int(np.ceil(low)), int(np.floor(high)) + 1):
                    if n_found == len(vectors):
                        vectors = np.concatenate((vectors, vectors))
                    for k in range(3):
                        vectors[n_found, k] = base[k] + x * basis[a, k]
                    n_found += 1
    return vectors[:n_found]


@kernel
def _same_angle(cell: Floats, image: Floats, i: int, j: int) -> bool:
    """Whether the shorter diagonal between the vectors i and j is as long in both."""
    sign = -1.0 if dot(cell[i], cell[j]) > 0 else 1.0
    before = after = 0.0
    for k in range(3):
        before += (cell[i, k] + sign * cell[j, k]) ** 2
        after += (image[i, k] + sign * image[j, k]) ** 2
    return abs(np.sqrt(before) - np.sqrt(after)) <= LENGTH_TOLERANCE


@kernel
def _atoms_fit(sites: Floats, numbers: Numbers, image: Floats, grid: Grid, onto: Numbers) -> bool:
    """Whether a shift puts the fractional `sites` of the cell `image` on like atoms of `grid`."""
    counts, _ = count_elements(numbers)
    anchor = 0
    for i in range(len(numbers)):
        if counts[numbers[i]] < counts[numbers[anchor]]:
            anchor = i
    positions = multiply(sites, image)
    source, vectors, point = np.empty(1, np.int64), np.empty((1, 4)), np.empty(3)
    i = 0  # carried from shift to shift, since a lone defect fails most of them
    for target in range(len(onto)):
        if onto[target] != numbers[anchor]:
            continue
        for _ in range(len(numbers)):
            for k in range(3):
                point[k] = positions[i, k] - positions[anchor, k] + grid.positions[target, k]
            count = find_within(grid, point, SITE_TOLERANCE, source, vectors)
            if count == 0 or onto[source[0]] != numbers[i]:
                break
            i = (i + 1) % len(numbers)
        else:
            return True
    return False


@kernel
def lies_on(
    cell: Floats, sites: Floats, numbers: Numbers, grid: Grid, primitive: Floats, onto: Numbers
) -> bool:
    """Whether a rotation or reflection and a shift carry a crystal onto one of the same density.

    The first has its atoms at the fractional `sites` of a reduced `cell`. The second has the atoms
    `onto` in `grid`, and the lattice `primitive`. `cell` need not be primitive, so it is
    enough that rounding has left the translations of one of the two recognisable.
    """
    firsts = _lattice_vectors(primitive, np.sqrt(dot(cell[0], cell[0])))
    seconds = _lattice_vectors(primitive, np.sqrt(dot(cell[1], cell[1])))
    thirds = _lattice_vectors(primitive, np.sqrt(dot(cell[2], cell[2])))
    image = np.empty((3, 3))
    for first in firsts:
        for second in seconds:
            for k in range(3):
                image[0, k], image[1, k] = first[k], second[k]
            if not _same_angle(cell, image, 0, 1):
                continue
            for third in thirds:
                for k in range(3):
                    image[2, k] = third[k]
                is_congruent = _same_angle(cell, image, 0, 2) and _same_angle(cell, image, 1, 2)
                if is_congruent and _atoms_fit(sites, numbers, image, grid, onto):
                    return True
    return False
