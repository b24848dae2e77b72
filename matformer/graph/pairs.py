"""The paper's t-fully connected graph: each pair of atoms, joined by its t shortest distances."""

from dataclasses import replace
from itertools import product

import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.crystal.lattice import pattern_lengths
from matformer.crystal.neighbours import TIE_TOLERANCE, make_grid
from matformer.crystal.primitive import primitive_lattice
from matformer.graph.folding import Graph, fold
from matformer.graph.graphs import Graphs, GraphSettings
from matformer.numerics.arrays import Floats

T = 3
MAX_PAIRED_ATOMS = 500  # in the primitive cell; edges grow with the square of this
SAME_PLACE = 0.1  # Å
_IMAGES = np.array(list(product(range(-2, 3), repeat=3)))  # enough in a reduced cell, for T = 3


def pair_graph(crystal: Crystal, radius_graph: Graphs, settings: GraphSettings) -> Graphs:
    """The graph of the primitive cell. One too large for it keeps its radius graph."""
    grid = make_grid(crystal.lattice, crystal.frac_coords)
    basis, n_cells = primitive_lattice(grid, crystal.numbers)
    if len(crystal.numbers) > MAX_PAIRED_ATOMS * n_cells:
        return radius_graph
    coords = grid.positions @ np.linalg.inv(basis)
    atoms = _distinct(coords, basis) if n_cells > 1 else list(range(len(coords)))
    coords, n = coords[atoms], len(atoms)

    sources, distances = [], []
    for i in range(n):
        lengths = np.linalg.norm((_wrapped(coords - coords[i])[:, None] + _IMAGES) @ basis, axis=2)
        lengths = np.sort(np.where(lengths < SAME_PLACE, np.inf, lengths), axis=1)[:, :T]
        own = pattern_lengths(basis) if settings.pattern else np.empty(0)
        own = own[own > lengths[i].max() + TIE_TOLERANCE]
        distance = np.append(lengths, own)
        order = np.argsort(distance, kind="stable")
        sources.append(np.append(np.repeat(np.arange(n), T), np.full(len(own), i))[order])
        distances.append(distance[order])
    source = np.concatenate(sources)
    graph = Graph(
        crystal.numbers[atoms],
        np.full(n, n_cells),
        np.empty((n, 0)),
        np.arange(n + 1) * (len(source) // n),
        source,
        np.ones(len(source), np.int64),
        np.concatenate(distances)[:, None].copy(),
    )
    graph = fold(graph) if settings.folded else graph
    return replace(
        radius_graph,
        node_offsets=np.array([0, len(graph.numbers)]),
        numbers=graph.numbers,
        multiplicity=graph.multiplicity.astype(np.int32),
        degree=np.diff(graph.starts).astype(np.int32),
        sites=graph.sites.astype(np.float32),
        source=graph.source.astype(np.int32),
        count=graph.repeats.astype(np.int16),
        distance=graph.geometry[:, 0].astype(np.float32),
        angles=np.empty((len(graph.source), 0), np.int16),
    )


def _wrapped(offsets: Floats) -> Floats:
    return offsets - np.rint(offsets)


def _distinct(coords: Floats, basis: Floats) -> list[int]:
    """One of each set of atoms that the translations carry onto each other."""
    left, kept = np.arange(len(coords)), []
    while len(left):
        kept.append(int(left[0]))
        apart = np.linalg.norm(_wrapped(coords[left] - coords[left[0]]) @ basis, axis=1)
        left = left[apart > SAME_PLACE]
    return kept
