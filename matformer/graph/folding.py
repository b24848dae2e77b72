"""Folding: keep one of each class of atoms, and of edges, that no layer can tell apart."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.neighbours import order_few
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.hashing import mix
from matformer.numerics.jit import kernel

# A class takes its members' mean, so merging errs only by the square of these.
DISTANCE_TOLERANCE = 3e-4  # Å
ANGLE_TOLERANCE = 1e-3
MAX_ROUNDS = 16  # a crystal whose classes are still splitting has nothing worth folding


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
def _rising_order(values: Floats) -> Ints:
    """A merge sort. Numba takes seconds to compile `np.argsort`."""
    n, run = len(values), 1
    order, merged = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    while run < n:
        for start in range(0, n, 2 * run):
            middle, end = min(start + run, n), min(start + 2 * run, n)
            i, j = start, middle
            for slot in range(start, end):
                is_left = j == end or (i < middle and values[order[i]] <= values[order[j]])
                merged[slot] = order[i if is_left else j]
                i, j = i + is_left, j + 1 - is_left
        order, merged, run = merged, order, 2 * run
    return order


@kernel
def _classify_geometry(geometry: Floats) -> Ints:
    """Number the edges alike where their geometry is alike.

    Runs in sorted order are measured from their first member, so that the dense distances of a
    large disordered cell cannot chain into one class.
    """
    key = geometry[:, 0].copy()
    for a in range(1, geometry.shape[1]):
        weight = 1 / (a + 2.3)
        for e in range(len(key)):
            key[e] += geometry[e, a] * weight
    classes, leader = np.empty(len(key), np.int64), -1
    for e in _rising_order(key):
        same = leader >= 0 and abs(geometry[e, 0] - geometry[leader, 0]) <= DISTANCE_TOLERANCE
        for a in range(1, geometry.shape[1]):
            same = same and abs(geometry[e, a] - geometry[leader, a]) <= ANGLE_TOLERANCE
        if not same:
            leader = e
        classes[e] = leader
    return classes


@kernel
def _renumber(hashes: Ints, colours: Ints) -> int:
    """Write colours 0, 1, ... in order of first appearance of each hash; return how many."""
    size = 2 * len(hashes) + 1
    table, n_colours = np.zeros(size, np.int64), 0  # an open hash table of atom + 1
    for i in range(len(hashes)):
        slot = hashes[i] % size
        while table[slot] and hashes[table[slot] - 1] != hashes[i]:
            slot = (slot + 1) % size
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
    n_edges, width = graph.geometry.shape
    numbers, multiplicity = np.empty(n_nodes, np.int16), np.zeros(n_nodes, np.int64)
    sites, starts = np.zeros((n_nodes, graph.sites.shape[1])), np.zeros(n_nodes + 1, np.int64)
    source, count = np.empty(n_edges, np.int64), np.zeros(n_edges, np.int64)
    geometry = np.zeros((n_edges, width))

    keys, order = np.empty(n_edges), np.empty(n_edges, np.int64)
    for i in range(len(colours)):
        node, first, degree = colours[i], graph.starts[i], graph.starts[i + 1] - graph.starts[i]
        numbers[node] = graph.numbers[i]
        multiplicity[node] += 1
        for a in range(sites.shape[1]):
            sites[node, a] += graph.sites[i, a]
        # Sorted by class and sender, the edges of all atoms of one colour line up.
        for k in range(degree):
            keys[k] = classes[first + k] * n_nodes + colours[graph.source[first + k]]
        order_few(keys, degree, order)
        slot = starts[node] - 1
        for k in range(degree):
            if k == 0 or keys[order[k]] != keys[order[k - 1]]:
                slot += 1
            e = first + order[k]
            source[slot] = colours[graph.source[e]]
            count[slot] += 1
            for a in range(width):
                geometry[slot, a] += graph.geometry[e, a]
        starts[node + 1] = slot + 1

    for node in range(n_nodes):
        for a in range(sites.shape[1]):
            sites[node, a] /= multiplicity[node]
        for slot in range(starts[node], starts[node + 1]):
            share = 1 / count[slot]
            for a in range(width):
                geometry[slot, a] *= share
            count[slot] //= multiplicity[node]
    kept = starts[n_nodes]
    return Graph(numbers, multiplicity, sites, starts, source[:kept], count[:kept], geometry[:kept])
