"""Lattice reduction, and the lengths that describe a lattice whatever its basis."""

import numpy as np

from matformer.numerics.arrays import Floats
from matformer.numerics.jit import kernel

N_PATTERN = 6


@kernel
def dot(a: Floats, b: Floats) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def invert(lattice: Floats) -> tuple[Floats, float]:
    """The inverse of a 3x3 matrix, and the volume that its rows span."""
    inverse = np.empty((3, 3))
    for i in range(3):
        a, b = lattice[(i + 1) % 3], lattice[(i + 2) % 3]
        for k in range(3):
            inverse[k, i] = a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]
    determinant = dot(lattice[0], inverse[:, 0])
    for i in range(3):
        for k in range(3):
            inverse[i, k] /= determinant
    return inverse, abs(determinant)


@kernel
def multiply(rows: Floats, matrix: Floats) -> Floats:
    """(n, 3) @ (3, 3), without the cost of a BLAS call."""
    product = np.empty((len(rows), 3))
    for i in range(len(rows)):
        for k in range(3):
            product[i, k] = dot(rows[i], matrix[:, k])
    return product


@kernel
def combined_length(basis: Floats, x: float, y: float, z: float) -> float:
    total = 0.0
    for k in range(3):
        total += (x * basis[0, k] + y * basis[1, k] + z * basis[2, k]) ** 2
    return np.sqrt(total)


@kernel
def _shorten(a: Floats, b: Floats, c: Floats, y: float, z: float) -> bool:
    """Replace a with a + y b + z c if that is shorter."""
    total = 0.0
    for k in range(3):
        total += (a[k] + y * b[k] + z * c[k]) ** 2
    if not total < dot(a, a) * (1 - 1e-12):
        return False
    for k in range(3):
        a[k] += y * b[k] + z * c[k]
    return True


@kernel
def reduce_basis(lattice: Floats) -> Floats:
    """The three shortest vectors that span the lattice (Minkowski reduction), in no order."""
    basis = lattice.copy()
    for _ in range(1000):
        shortened = False
        for i in range(3):
            a, b, c = basis[i], basis[(i + 1) % 3], basis[(i + 2) % 3]
            # The foot of a in the plane of b and c: without it, flat cells take many rounds.
            ab, ac, bb, bc, cc = dot(a, b), dot(a, c), dot(b, b), dot(b, c), dot(c, c)
            area = bb * cc - bc * bc
            y, z = np.rint((ac * bc - ab * cc) / area), np.rint((ab * bc - ac * bb) / area)
            shortened |= _shorten(a, b, c, y, z)
            shortened |= _shorten(a, b, c, -np.rint(dot(a, b) / bb), 0.0)
            shortened |= _shorten(a, b, c, 0.0, -np.rint(dot(a, c) / cc))
            for y in (-1.0, 1.0):
                for z in (-1.0, 1.0):
                    shortened |= _shorten(a, b, c, y, z)
        if not shortened:
            break
    return basis


@kernel
def pattern_lengths(reduced: Floats) -> Floats:
    """The paper's six self-edge lengths, rising, from a reduced basis.

    Modulo twice the lattice there are seven classes of vectors. The shortest of each are the
    Selling superbase and its pair sums, whose lengths no choice of basis changes.
    """
    lengths = np.empty(7)
    for parity in range(1, 8):
        x, y, z = float(parity & 1), float(parity >> 1 & 1), float(parity >> 2)
        length = np.inf
        for flip_y in (-1.0, 1.0):
            for flip_z in (-1.0, 1.0):
                length = min(length, combined_length(reduced, x, flip_y * y, flip_z * z))
        slot = parity - 1
        while slot > 0 and lengths[slot - 1] > length:
            lengths[slot] = lengths[slot - 1]
            slot -= 1
        lengths[slot] = length
    return lengths[:N_PATTERN]
