"""A hash grid over signatures, so that a crystal meets only the few that may be alike.

Sorting by one feature is not enough: in a library of one composition and volume, such as the
orderings of an alloy, each crystal would meet a tenth of the others.
"""

from typing import NamedTuple

import numpy as np

from matformer.identity.signatures import Features, are_alike
from matformer.numerics.arrays import Ints
from matformer.numerics.hashing import mix
from matformer.numerics.jit import kernel

# A cell is 2 wide, so the alike rows, which lie within 1, are in two cells along each axis.
_AXES = (0, 1, 3, 5, 7, 2)
_BASE = 1021  # more than the cells along any axis but the first
_STEPS = (
    np.indices([2] * len(_AXES)).reshape(len(_AXES), -1).T @ _BASE ** np.arange(len(_AXES))[::-1]
)


class Cells(NamedTuple):
    newest: Ints  # (n_slots,) the last row added to each slot, or -1
    older: Ints  # (n_rows,) the one before it
    hashes: Ints  # (n_rows,) of each row's group and cell


@kernel
def make_cells(n_rows: int) -> Cells:
    n_slots = 16
    while n_slots < 2 * n_rows:
        n_slots *= 2
    return Cells(np.full(n_slots, -1), np.empty(n_rows, np.int64), np.empty(n_rows, np.int64))


@kernel
def _cell(features: Features, row: int, shift: float) -> int:
    code = 0
    for axis in _AXES:
        code = code * _BASE + int(np.floor((features[row, axis] + shift) / 2))
    return code


@kernel
def add_row(cells: Cells, groups: Ints, features: Features, row: int) -> None:
    cells.hashes[row] = mix(groups[row], _cell(features, row, 0.0))
    slot = cells.hashes[row] & (len(cells.newest) - 1)
    cells.older[row], cells.newest[slot] = cells.newest[slot], row


@kernel
def find_alike(cells: Cells, groups: Ints, features: Features, row: int, found: Ints) -> int:
    """Write the other rows of its group that are alike, until `found` is full. Returns how many."""
    newest, older, hashes = cells
    corner, count = _cell(features, row, -1.0), 0
    for step in _STEPS:
        wanted = mix(groups[row], corner + step)
        other = newest[wanted & (len(newest) - 1)]
        while other >= 0:
            same_cell = hashes[other] == wanted and groups[other] == groups[row]
            if same_cell and other != row and are_alike(features, row, other):
                found[count] = other
                count += 1
                if count == len(found):
                    return count
            other = older[other]
    return count
