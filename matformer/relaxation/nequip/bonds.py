"""The bonds of a batch of cells. Only one atom of each set of equivalent ones receives any."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from matformer.crystal.neighbours import find_within, make_grid
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel
from matformer.numerics.ragged import offsets_of
from matformer.relaxation.force_field import Cell


class Bonds(NamedTuple):
    first_atoms: Ints  # (n_cells + 1,)
    receivers: Ints  # (n_receivers,) atoms, rising
    receiver_of: Ints  # (n_atoms,) the place in `receivers` of each atom's equivalent
    rotations: Floats  # (n_atoms, 3, 3) from that equivalent onto the atom
    offsets: Ints  # (n_receivers + 1,) into the edges
    senders: Ints  # (n_edges,) atoms
    vectors: Floats  # (n_edges, 3) Å, from receiver to sender


def find_bonds(cells: Sequence[Cell], cutoff: float, *, mirrors: bool = False) -> Bonds:
    """With `mirrors`, an atom is equivalent to its mirror image too."""
    first_atoms = offsets_of([len(cell.crystal.numbers) for cell in cells])
    folds = (c.symmetries.mirrored_origins if mirrors else c.symmetries.origins for c in cells)
    origins, rotations = zip(*folds, strict=True)
    counted = np.concatenate([own + n for own, n in zip(origins, first_atoms, strict=False)])
    receivers, receiver_of = np.unique(counted, return_inverse=True)
    lattices = np.stack([cell.crystal.lattice for cell in cells])
    frac_coords = np.concatenate([cell.crystal.frac_coords for cell in cells])
    offsets, room = np.zeros(len(receivers) + 1, np.int64), 100 * len(receivers)
    while True:
        senders, vectors = np.empty(room, np.int64), np.empty((room, 4))
        if _search(
            lattices, frac_coords, first_atoms, receivers, cutoff, offsets, senders, vectors
        ):
            break
        room *= 3
    found = senders[: offsets[-1]], vectors[: offsets[-1], :3]
    return Bonds(first_atoms, receivers, receiver_of, np.concatenate(rotations), offsets, *found)


@kernel
def _search(
    lattices: Floats,
    frac_coords: Floats,
    first_atoms: Ints,
    receivers: Ints,
    cutoff: float,
    offsets: Ints,
    senders: Ints,
    vectors: Floats,
) -> bool:
    """False if the arrays are too small."""
    r = 0
    for c in range(len(lattices)):
        first, last = first_atoms[c], first_atoms[c + 1]
        grid = make_grid(lattices[c], frac_coords[first:last])
        while r < len(receivers) and receivers[r] < last:
            start = slot = offsets[r]
            point = grid.positions[receivers[r] - first]
            n_found = find_within(grid, point, cutoff, senders[start:], vectors[start:])
            if start + n_found > len(senders):
                return False
            for e in range(start, start + n_found):
                if vectors[e, 3] > 1e-8:  # not the atom itself
                    senders[slot] = senders[e] + first
                    for k in range(4):
                        vectors[slot, k] = vectors[e, k]
                    slot += 1
            r += 1
            offsets[r] = slot
    return True
