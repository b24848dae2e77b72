"""The paper's graph built the plain way, from pymatgen's neighbour lists and with no folding.

Slow, and independent of the builder: what the tests and the benchmark compare that with.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from matformer.crystal.crystals import Crystal, structure_of
from matformer.crystal.lattice import N_PATTERN
from matformer.crystal.neighbours import TIE_TOLERANCE
from matformer.crystal.primitive import TRANSLATION_TOLERANCE
from matformer.graph.graphs import Graphs
from matformer.numerics.arrays import Floats
from matformer.numerics.ragged import offsets_of

to_structure = structure_of


def selling_lengths(lattice: Floats) -> Floats:
    """The six shortest of the obtuse superbase's four vectors and three pair sums."""
    superbase = np.vstack([lattice, -lattice.sum(axis=0)])
    while True:
        i, j = max(combinations(range(4), 2), key=lambda p: superbase[p[0]] @ superbase[p[1]])
        if superbase[i] @ superbase[j] <= 1e-9:
            break
        superbase[[k for k in range(4) if k not in (i, j)]] += superbase[i]
        superbase[i] *= -1
    vectors = np.vstack([superbase, superbase[0] + superbase[1:]])
    return np.sort(np.linalg.norm(vectors, axis=1))[:N_PATTERN]


def _edges(structure: Any, n_neighbours: int, primitive: bool) -> list[tuple[Floats, Floats]]:
    """For each atom, the senders and lengths of its edges."""
    cell = (
        structure.get_primitive_structure(TRANSLATION_TOLERANCE, reduce=False)
        if primitive
        else structure
    )
    pattern = selling_lengths(cell.lattice.matrix)
    cutoff = 4.0
    while True:
        receiver, sender, _, distance = structure.get_neighbor_list(cutoff + TIE_TOLERANCE)
        if (
            np.bincount(receiver[distance <= cutoff], minlength=len(structure)).min()
            >= n_neighbours
        ):
            break
        cutoff *= 1.3
    edges = []
    for i in range(len(structure)):
        senders, lengths = sender[receiver == i], distance[receiver == i]
        near = lengths <= np.sort(lengths)[n_neighbours - 1] + TIE_TOLERANCE
        own = pattern[pattern > lengths[near].max() + TIE_TOLERANCE]
        edges.append((np.append(senders[near], [i] * len(own)), np.append(lengths[near], own)))
    return edges


def plain_graphs(
    crystals: Iterable[Crystal], n_neighbours: int = 12, *, primitive: bool = True
) -> Graphs:
    """Without `primitive`, the self-edges are those of the cell as it is given."""
    structures = [to_structure(crystal) for crystal in crystals]
    edges = [
        atom for structure in structures for atom in _edges(structure, n_neighbours, primitive)
    ]
    senders, lengths = zip(*edges, strict=True)
    distance = np.concatenate(lengths).astype(np.float32)
    no_hash = np.zeros(len(structures), np.int64)
    return Graphs(
        fingerprint=no_hash,
        split_hash=no_hash,
        node_offsets=offsets_of([len(structure) for structure in structures]),
        numbers=np.concatenate([s.atomic_numbers for s in structures]).astype(np.int16),
        multiplicity=np.ones(len(edges), np.int32),
        degree=np.array([len(each) for each in senders], np.int32),
        sites=np.empty((len(edges), 0), np.float32),
        source=np.concatenate(senders).astype(np.int32),
        count=np.ones(len(distance), np.int16),
        distance=distance,
        angles=np.empty((len(distance), 0), np.int16),
    )
