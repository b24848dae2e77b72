"""How far a crystal is from the nearest training crystal, in the network's own features."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel
from matformer.numerics.ragged import offsets_of

Points = NDArray[np.float32]

N_AXES = 32  # the features' widest; the others add little
STEP = 1 / 16  # of a stored coordinate, in standard deviations
N_SEARCHED = 4  # cells; the nearest point is nearly always in one of them


class Landmarks(NamedTuple):
    """The training crystals, sorted into cells around k-means centres."""

    points: NDArray[np.int8]  # (N_AXES, n_points) in STEPs
    centres: Points  # (N_AXES, n_cells)
    starts: Ints  # (n_cells + 1,) into `points`

    @classmethod
    def of(cls, whitened: Points) -> Landmarks:
        points = _in_steps(whitened).round().clip(-127, 127)
        centres = points[:: int(np.sqrt(len(points)))]
        for _ in range(8):
            cells = (np.square(centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
            order = np.argsort(cells, kind="stable")
            sizes = np.unique(cells, return_counts=True)[1]
            sums = np.add.reduceat(points[order], offsets_of(sizes)[:-1])
            centres = (sums / sizes[:, None]).astype(np.float32)
        return cls(points[order].T.astype(np.int8, order="C"), centres.T.copy(), offsets_of(sizes))

    def distances(self, whitened: Points) -> Floats:
        """In standard deviations."""
        return STEP * np.sqrt(_least_squares(_in_steps(whitened), *self))


def _in_steps(whitened: Points) -> Points:
    """The axes of `whitened` come by rising variance."""
    return np.ascontiguousarray(whitened[:, -N_AXES:] / STEP, np.float32)


@kernel
def _squares_to(query: Points, points: NDArray[Any], start: int, out: Points) -> None:
    """Axis by axis, so that the inner loop is over points and can be vectorised."""
    out[:] = 0
    for k in range(len(query)):
        row = points[k, start : start + len(out)]
        for i in range(len(out)):
            offset = query[k] - np.float32(row[i])
            out[i] += offset * offset


@kernel
def _least_squares(
    queries: Points, points: NDArray[np.int8], centres: Points, starts: Ints
) -> Floats:
    least = np.full(len(queries), np.inf)
    to_centres, to_points = np.empty(len(starts) - 1, np.float32), np.empty(starts[-1], np.float32)
    for q in range(len(queries)):
        _squares_to(queries[q], centres, 0, to_centres)
        for _ in range(min(N_SEARCHED, len(to_centres))):
            cell = 0
            for other in range(len(to_centres)):
                cell = other if to_centres[other] < to_centres[cell] else cell
            to_centres[cell], size = np.inf, starts[cell + 1] - starts[cell]
            _squares_to(queries[q], points, starts[cell], to_points[:size])
            for i in range(size):
                least[q] = min(least[q], to_points[i])
    return least
