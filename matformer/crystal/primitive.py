"""The smallest repeating lattice of a crystal."""

import math

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.elements import MAX_NUMBER
from matformer.crystal.lattice import combined_length, dot, multiply, reduce_basis
from matformer.crystal.neighbours import Grid, find_within
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

# Å that an atom may lie from its copy; four decimals in a 20 Å cell are off by up to 3.5e-3.
TRANSLATION_TOLERANCE = 5.013e-3


@kernel
def count_elements(numbers: NDArray[np.int16]) -> tuple[Ints, int]:
    """The atoms of each atomic number, and the greatest divisor that these counts share."""
    counts = np.zeros(MAX_NUMBER + 1, np.int64)
    for number in numbers:
        counts[number] += 1
    divisor = 0
    for count in counts:
        if count:
            divisor = math.gcd(divisor, count)
    return counts, divisor


@kernel
def _snap(grid: Grid, offset: Floats, divisor: int, step: Ints) -> bool:
    """Write `offset` (Å) as a whole `step` of basis / divisor, if a translation can lie there."""
    x, y, z = (
        dot(offset, grid.inverse[:, 0]),
        dot(offset, grid.inverse[:, 1]),
        dot(offset, grid.inverse[:, 2]),
    )
    for order in range(2, divisor + 1):
        if divisor % order == 0:
            a, b, c = np.rint(order * x), np.rint(order * y), np.rint(order * z)
            miss = combined_length(grid.basis, x - a / order, y - b / order, z - c / order)
            if miss <= TRANSLATION_TOLERANCE:
                factor = divisor // order
                step[0], step[1], step[2] = int(a) * factor, int(b) * factor, int(c) * factor
                return True
    return False


@kernel
def _is_spanned(span: Ints, step: Ints) -> bool:
    """Whether `step` is a whole combination of the rows of the upper triangular `span`."""
    a, rest_a = divmod(step[0], span[0, 0])
    b, rest_b = divmod(step[1] - a * span[0, 1], span[1, 1])
    return (
        rest_a == 0
        and rest_b == 0
        and (step[2] - a * span[0, 2] - b * span[1, 2]) % span[2, 2] == 0
    )


@kernel
def _extend(span: Ints, step: Ints, divisor: int) -> None:
    """Widen `span` to hold `step`, by Euclid's algorithm down the diagonal."""
    for axis in range(3):
        step[axis] %= divisor
        while step[axis] != 0:
            quotient = span[axis, axis] // step[axis]
            for k in range(axis, 3):
                span[axis, k], step[k] = step[k], span[axis, k] - quotient * step[k]
        for k in range(axis + 1, 3):
            span[axis, k] %= divisor


@kernel
def _first_misfit(grid: Grid, numbers: NDArray[np.int16], shift: Floats, start: int) -> int:
    """An atom that `shift` does not carry onto its like, looking from `start`; -1 if none."""
    source, vectors, point = np.empty(1, np.int64), np.empty((1, 4)), np.empty(3)
    for turn in range(len(numbers)):
        i = (start + turn) % len(numbers)
        for k in range(3):
            point[k] = grid.positions[i, k] + shift[k]
        count = find_within(grid, point, TRANSLATION_TOLERANCE, source, vectors)
        if count == 0 or numbers[source[0]] != numbers[i]:
            return i
    return -1


@kernel
def primitive_lattice(grid: Grid, numbers: NDArray[np.int16]) -> tuple[Floats, int]:
    """A reduced basis of the lattice of all the crystal's translations, and its cells in ours.

    Each candidate is snapped to an exact fraction of the cell and tried on every atom, so the
    answer does not depend on the cell or on the atoms' order.
    """
    counts, divisor = count_elements(numbers)
    if divisor == 1:
        return grid.basis, 1
    anchor = 0
    for i in range(len(numbers)):
        if counts[numbers[i]] < counts[numbers[anchor]]:
            anchor = i

    span, step, offset = np.zeros((3, 3), np.int64), np.empty(3, np.int64), np.empty(3)
    span[0, 0] = span[1, 1] = span[2, 2] = divisor
    suspect = 0  # a lone defect fails every candidate, so it is tried first
    for j in range(anchor + 1, len(numbers)):
        if numbers[j] != numbers[anchor]:
            continue
        for k in range(3):
            offset[k] = grid.positions[j, k] - grid.positions[anchor, k]
        if not _snap(grid, offset, divisor, step) or _is_spanned(span, step):
            continue
        for k in range(3):
            offset[k] = dot(step, grid.basis[:, k]) / divisor  # type: ignore[arg-type]
        misfit = _first_misfit(grid, numbers, offset, suspect)
        if misfit < 0:
            _extend(span, step, divisor)
        else:
            suspect = misfit
    n_cells = (divisor // span[0, 0]) * (divisor // span[1, 1]) * (divisor // span[2, 2])
    return reduce_basis(multiply(span / divisor, grid.basis)), n_cells
