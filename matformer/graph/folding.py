"""Folding: keep one of each class of atoms, and of edges, that no layer can tell apart."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.hashing import mix
from matformer.numerics.jit import kernel, kernel_in_place

# A class takes its members' mean, so merging errs only by the square of these.
DISTANCE_TOLERANCE = 3e-4  # Å
ANGLE_TOLERANCE = 1e-3
MAX_ROUNDS = 16  # a crystal whose classes are still splitting has nothing worth folding
MAX_COMPARED = 16  # classes of a bucket; only a large disordered cell has more


class Graph(NamedTuple):
    """One crystal's graph; node i receives the edges `starts[i]:starts[i + 1]`."""

    numbers: NDArray[np.int16]  # (n_nodes,)
    multiplicity: Ints  # (n_nodes,) atoms that each stands for
    sites: Floats  # (n_nodes, N_SITE or 0)
    starts: Ints  # (n_nodes + 1,)
    source: Ints  # (n_edges,)
    repeats: Ints  # (n_edges,) edges into one atom that each stands for
    geometry: Floats  # (n_edges, 1 + N_ANGLES or 1): the distance in Å, then the angles


@kernel
def _empty_table(n_entries: int) -> Ints:
    """At most half full, and of a size that a mask can take the remainder by."""
    size = 16
    while size < 2 * n_entries:
        size *= 2
    return np.zeros(size, np.int64)


@kernel_in_place
def _are_alike(geometry: Floats, e: int, other: int) -> bool:
    if abs(geometry[e, 0] - geometry[other, 0]) > DISTANCE_TOLERANCE:
        return False
    n_unlike = 0
    for a in range(1, geometry.shape[1]):
        n_unlike += abs(geometry[e, a] - geometry[other, a]) > ANGLE_TOLERANCE
    return n_unlike == 0


@kernel
def _classify_geometry(geometry: Floats) -> Ints:
    """For each edge, the first that is like it.

    A class is measured from that member alone, so that the dense distances of a large disordered
    cell cannot chain into one. Like edges fall into one bucket, or into the nearer one beside it.
    """
    classes, older = np.empty(len(geometry), np.int64), np.empty(len(geometry), np.int64)
    newest = _empty_table(len(geometry))  # both lists hold an edge + 1
    mask = len(newest) - 1
    for e in range(len(geometry)):
        place = (geometry[e, 0] + geometry[e, -1]) / (2 * (DISTANCE_TOLERANCE + ANGLE_TOLERANCE))
        own = int(np.floor(place))
        classes[e] = e
        for bucket in (own, own + 2 * (place - own > 0.5) - 1):
            other, n_left = newest[bucket & mask] - 1, MAX_COMPARED
            while other >= 0 and not _are_alike(geometry, e, other):
                other, n_left = older[other] - 1 if n_left else -1, n_left - 1
            if other >= 0:
                classes[e] = other
                break
        else:
            older[e], newest[own & mask] = newest[own & mask], e + 1
    return classes


@kernel
def _renumber(hashes: Ints, colours: Ints) -> int:
    """Write colours 0, 1, ... in order of first appearance of each hash; return how many."""
    table, n_colours = _empty_table(len(hashes)), 0  # an open hash table of position + 1
    mask = len(table) - 1
    for i in range(len(hashes)):
        slot = hashes[i] & mask
        while table[slot] and hashes[table[slot] - 1] != hashes[i]:
            slot = (slot + 1) & mask
        if table[slot]:
            colours[i] = colours[table[slot] - 1]
        else:
            table[slot], colours[i] = i + 1, n_colours
            n_colours += 1
    return n_colours


@kernel
def _refine_colours(graph: Graph, classes: Ints) -> tuple[Ints, int]:
    """Split the atoms by element, then by what they receive from whom, until nothing splits."""
    n_atoms = len(graph.numbers)
    colours, hashes = np.empty(n_atoms, np.int64), np.empty(n_atoms, np.int64)
    for i in range(n_atoms):
        hashes[i] = graph.numbers[i]
    n_colours = _renumber(hashes, colours)
    for _ in range(MAX_ROUNDS):
        for i in range(n_atoms):
            hashes[i] = mix(-1, colours[i])
            for e in range(graph.starts[i], graph.starts[i + 1]):
                hashes[i] += mix(classes[e], colours[graph.source[e]])
        before, n_colours = n_colours, _renumber(hashes, colours)
        if n_colours in (before, n_atoms):
            return colours, n_colours
    for i in range(n_atoms):
        colours[i] = i
    return colours, n_atoms


@kernel
def fold(graph: Graph) -> Graph:
    classes = _classify_geometry(graph.geometry)
    colours, n_nodes = _refine_colours(graph, classes)
    # A node's first atom has an edge of each of its kinds, so these are numbered node by node.
    kinds, slots = np.empty(len(classes), np.int64), np.empty(len(classes), np.int64)
    for i in range(len(colours)):
        for e in range(graph.starts[i], graph.starts[i + 1]):
            kinds[e] = mix(classes[e], colours[i] * n_nodes + colours[graph.source[e]])
    n_kept, width = _renumber(kinds, slots), graph.geometry.shape[1]

    numbers, multiplicity = np.empty(n_nodes, np.int16), np.zeros(n_nodes, np.int64)
    sites, starts = np.zeros((n_nodes, graph.sites.shape[1])), np.zeros(n_nodes + 1, np.int64)
    source, count = np.empty(n_kept, np.int64), np.zeros(n_kept, np.int64)
    geometry = np.zeros((n_kept, width))
    for i, node in enumerate(colours):
        numbers[node] = graph.numbers[i]
        multiplicity[node] += 1
        for a in range(sites.shape[1]):
            sites[node, a] += graph.sites[i, a]
        for e in range(graph.starts[i], graph.starts[i + 1]):
            slot = slots[e]
            source[slot] = colours[graph.source[e]]
            starts[node + 1] = max(starts[node + 1], slot + 1)
            count[slot] += 1
            for a in range(width):
                geometry[slot, a] += graph.geometry[e, a]

    for node in range(n_nodes):
        for a in range(sites.shape[1]):
            sites[node, a] /= multiplicity[node]
        for slot in range(starts[node], starts[node + 1]):
            share = 1 / count[slot]
            for a in range(width):
                geometry[slot, a] *= share
            count[slot] = int(count[slot] / multiplicity[node])
    return Graph(numbers, multiplicity, sites, starts, source, count, geometry)
