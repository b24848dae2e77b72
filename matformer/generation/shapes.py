"""A crystal's shape, whatever its cell, its size and its elements."""

import numpy as np

from matformer.crystal.lattice import multiply
from matformer.crystal.neighbours import find_within, make_grid, order_few
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

N_NEAREST = 8


@kernel
def describe_shape(lattice: Floats, frac_coords: Floats, starts: Ints) -> Floats:
    """(n_slots, n_slots, N_NEAREST): from slot a's atoms to the k-th nearest of slot b.

    Slot s has the atoms `starts[s]:starts[s + 1]`. A value is the mean log distance, at unit
    volume, so a difference of 0.05 means distances that differ by 5%.
    """
    n_slots, points = len(starts) - 1, multiply(frac_coords, lattice)
    shape = np.zeros((n_slots, n_slots, N_NEAREST))
    source, vectors, order = np.empty(64, np.int64), np.empty((64, 4)), np.empty(64, np.int64)
    for b in range(n_slots):
        grid = make_grid(lattice, frac_coords[starts[b] : starts[b + 1]])
        unit = (grid.volume / (starts[b + 1] - starts[b])) ** (1 / 3)
        for a in range(n_slots):
            own = int(a == b)  # the atom itself is found first
            for i in range(starts[a], starts[a + 1]):
                reach, count = 1.2 * unit, 0
                while count < N_NEAREST + own or count > len(source):
                    if count > len(source):
                        source, order = np.empty(count, np.int64), np.empty(count, np.int64)
                        vectors = np.empty((count, 4))
                    else:
                        reach *= 1.2
                    count = find_within(grid, points[i], reach, source, vectors)
                order_few(vectors[:, 3], count, order)
                for k in range(N_NEAREST):
                    distance = vectors[order[k + own], 3] / unit
                    shape[a, b, k] += np.log(distance) / (starts[a + 1] - starts[a])
    return shape
