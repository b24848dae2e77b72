"""The bonds of a batch of cells. Only one atom of each set of equivalent ones receives any."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from matformer.crystal.neighbours import find_within, make_grid
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel
from matformer.numerics.ragged import offsets_of
from matformer.relaxation.force_field import Cell
from matformer.relaxation.symmetries import Orbits

PROBE = np.array([0.80, 0.49, 0.34])  # along no axis or mirror of a standard cell
TIE = 0.01  # Å


class Bonds(NamedTuple):
    first_atoms: Ints  # (n_cells + 1,)
    receivers: Ints  # (n_receivers,) atoms, rising
    receiver_of: Ints  # (n_atoms,) the place in `receivers` of each atom's equivalent
    rotations: Floats  # (n_atoms, 3, 3) from that equivalent onto the atom
    offsets: Ints  # (n_receivers + 1,) into the edges
    senders: Ints  # (n_edges,) atoms
    vectors: Floats  # (n_edges, 3) Å, from receiver to sender


class Sites(NamedTuple):
    """The rotations that leave each receiver in place."""

    offsets: Ints  # (n_receivers + 1,)
    rotations: Floats  # (n, 3, 3)


def find_bonds(cells: Sequence[Cell], cutoff: float, *, mirrors: bool = False) -> Bonds:
    """With `mirrors`, an atom is equivalent to its mirror image too."""
    first_atoms = offsets_of([len(cell.crystal.numbers) for cell in cells])
    orbits = _orbits(cells, mirrors)
    counted = np.concatenate([o.origins + n for o, n in zip(orbits, first_atoms, strict=False)])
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
    rotations = np.concatenate([each.rotations for each in orbits])
    return Bonds(first_atoms, receivers, receiver_of, rotations, offsets, *found)


def distinct_bonds(
    cells: Sequence[Cell], cutoff: float, *, mirrors: bool
) -> tuple[Bonds, Floats, Sites]:
    """One of each set of bonds that a receiver's site symmetry relates, and how many it stands for.

    A sum over them is that over all bonds, once it is averaged over the site's rotations.
    """
    bonds, orbits = find_bonds(cells, cutoff, mirrors=mirrors), _orbits(cells, mirrors)
    sites = Sites(
        offsets_of(np.concatenate([each.site_orders for each in orbits])),
        np.concatenate([each.site_rotations for each in orbits]),
    )
    counts = np.empty(len(bonds.senders))
    _count(bonds.offsets, bonds.vectors, sites.offsets, sites.rotations @ PROBE, counts)
    kept = np.flatnonzero(counts)
    fewer = bonds._replace(
        offsets=np.searchsorted(kept, bonds.offsets),
        senders=bonds.senders[kept],
        vectors=bonds.vectors[kept],
    )
    return fewer, counts[kept], sites


def _orbits(cells: Sequence[Cell], mirrors: bool) -> list[Orbits]:
    return [(cell.symmetries if mirrors else cell.symmetries.proper).orbits for cell in cells]


@kernel
def _count(offsets: Ints, vectors: Floats, sites: Ints, probes: Floats, counts: Floats) -> None:
    """The bond that reaches furthest along the probe stands for its set. Near ties share that
    smoothly, so that rounding cannot lose a set or count it twice.
    """
    reach = np.empty(len(probes))
    for r in range(len(offsets) - 1):
        first, last = sites[r], sites[r + 1]
        for e in range(offsets[r], offsets[r + 1]):
            x, y, z, least, total = vectors[e, 0], vectors[e, 1], vectors[e, 2], -np.inf, 0.0
            for k in range(first, last):
                reach[k] = x * probes[k, 0] + y * probes[k, 1] + z * probes[k, 2]
                least = max(least, reach[k] - TIE)
            for k in range(first, last):
                total += max(0.0, reach[k] - least)
            counts[e] = (last - first) * max(0.0, reach[first] - least) / total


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
