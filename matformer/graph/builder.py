"""From crystals to graphs: the radius graph, the periodic pattern encoding, then folding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.crystals import Crystals
from matformer.crystal.lattice import N_PATTERN, pattern_lengths
from matformer.crystal.neighbours import TIE_TOLERANCE, Neighbours, find_neighbours, make_grid
from matformer.crystal.primitive import count_elements, primitive_lattice
from matformer.graph.angles import N_ANGLES, N_SITE, describe_angles
from matformer.graph.folding import Graph, fold
from matformer.graph.graphs import ANGLE_SCALE, Graphs, GraphSettings
from matformer.graph.pairs import pair_graph
from matformer.graph.volumes import at_estimated_volumes
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.hashing import mix
from matformer.numerics.jit import awaits_caching, kernel
from matformer.numerics.ragged import offsets_of

FINGERPRINT_STEP = 0.004  # relative width of the bins that volumes and lengths are hashed in
SPLIT_STEP = 0.05
ATOMS_PER_CALL = 20_000  # bounds the working arrays


@kernel
def _bin(value: float, step: float) -> int:
    return int(np.floor(np.log(value) / step + 0.318))  # the offset keeps 1.0 off an edge


@kernel
def _hash_crystal(
    numbers: NDArray[np.int16], volume: float, n_cells: int, lengths: Floats, found: Neighbours
) -> tuple[int, int]:
    """The fingerprint and the split hash, from what no choice of cell or settings changes."""
    counts, divisor = count_elements(numbers)
    formula, bond = 0, 0.0
    for number in range(len(counts)):
        if counts[number]:
            formula = mix(mix(formula, number), counts[number] // divisor)
    for i in range(len(numbers)):
        bond += found.vectors[found.starts[i], 3] / len(numbers)
    volume /= len(numbers)
    fingerprint = mix(formula, len(numbers) // n_cells)
    girth = 0.0
    for length in lengths:  # with `sum`, loading this kernel would import scipy
        girth += length
    for value in (volume, bond, girth):
        fingerprint = mix(fingerprint, _bin(value, FINGERPRINT_STEP))
    return fingerprint, mix(mix(formula, _bin(volume, 3 * SPLIT_STEP)), _bin(bond, SPLIT_STEP))


@kernel
def _assemble(
    numbers: NDArray[np.int16], found: Neighbours, lengths: Floats, angles: Floats, sites: Floats
) -> Graph:
    """The unfolded graph: each atom's neighbours, then the self-edges beyond its radius."""
    n_atoms, room = len(numbers), len(found.source) + N_PATTERN * len(numbers)
    starts, source = np.zeros(n_atoms + 1, np.int64), np.empty(room, np.int64)
    geometry = np.zeros((room, 1 + angles.shape[1]))
    slot = 0
    for i in range(n_atoms):
        for e in range(found.starts[i], found.starts[i + 1]):
            source[slot], geometry[slot, 0] = found.source[e], found.vectors[e, 3]
            for a in range(angles.shape[1]):
                geometry[slot, 1 + a] = angles[e, a]
            slot += 1
        radius = geometry[slot - 1, 0] + TIE_TOLERANCE
        for length in lengths:
            if length > radius:
                source[slot], geometry[slot, 0] = i, length
                slot += 1
        starts[i + 1] = slot
    ones = np.ones(room, np.int64)
    return Graph(
        numbers, ones[:n_atoms], sites, starts, source[:slot], ones[:slot], geometry[:slot]
    )


@kernel
def _build_each(
    crystals: tuple[Floats, NDArray[np.int16], Floats, Ints],
    settings: tuple[int, bool, bool, bool],
    out: tuple[NDArray[Any], ...],
) -> tuple[int, int]:
    """Write the graphs into `out`; return their nodes and edges, even where these do not fit."""
    lattice, numbers, frac_coords, offsets = crystals
    n_neighbours, pattern, with_angles, folded = settings
    hashes, sizes, elements, multiplicity, degree, sites, source, count, distance, angles = out
    node = edge = 0
    for c in range(len(lattice)):
        atoms = numbers[offsets[c] : offsets[c + 1]]
        grid = make_grid(lattice[c], frac_coords[offsets[c] : offsets[c + 1]])
        found = find_neighbours(grid, n_neighbours)
        primitive, n_cells = primitive_lattice(grid, atoms)
        lengths = pattern_lengths(primitive)
        hashes[0, c], hashes[1, c] = _hash_crystal(atoms, grid.volume, n_cells, lengths, found)
        if with_angles:
            on_edges, on_atoms = describe_angles(found, grid.volume / len(atoms))
        else:
            on_edges, on_atoms = np.empty((len(found.source), 0)), np.empty((len(atoms), 0))
        graph = _assemble(atoms, found, lengths if pattern else lengths[:0], on_edges, on_atoms)
        if folded:
            graph = fold(graph)

        sizes[c] = len(graph.numbers)
        for i in range(sizes[c]):
            elements[node], multiplicity[node] = graph.numbers[i], graph.multiplicity[i]
            degree[node] = graph.starts[i + 1] - graph.starts[i]
            for a in range(sites.shape[1]):
                sites[node, a] = graph.sites[i, a]
            node += 1
        for e in range(len(graph.source)):
            if edge < len(source):
                source[edge], count[edge] = graph.source[e], graph.repeats[e]
                distance[edge] = graph.geometry[e, 0]
                for a in range(angles.shape[1]):
                    angles[edge, a] = np.rint(ANGLE_SCALE * graph.geometry[e, 1 + a])
            edge += 1
    return node, edge


def _build_few(crystals: Crystals, settings: GraphSettings, room: int) -> Graphs:
    n_atoms = len(crystals.numbers)
    hashes, sizes = np.empty((2, len(crystals)), np.int64), np.empty(len(crystals), np.int64)
    on_nodes: dict[str, NDArray[Any]] = {
        "numbers": np.empty(n_atoms, np.int16),
        "multiplicity": np.empty(n_atoms, np.int32),
        "degree": np.empty(n_atoms, np.int32),
        "sites": np.empty((n_atoms, N_SITE * settings.angles), np.float32),
    }
    on_edges: dict[str, NDArray[Any]] = {
        "source": np.empty(room, np.int32),
        "count": np.empty(room, np.int16),
        "distance": np.empty(room, np.float32),
        "angles": np.empty((room, N_ANGLES * settings.angles), np.int16),
    }
    n_nodes, n_edges = _build_each(
        (crystals.lattice, crystals.numbers, crystals.frac_coords, crystals.offsets),
        (settings.n_neighbours, settings.pattern, settings.angles, settings.folded),
        (hashes, sizes, *on_nodes.values(), *on_edges.values()),
    )
    if n_edges > room:
        return _build_few(crystals, settings, n_edges)
    return Graphs(
        fingerprint=hashes[0],
        split_hash=hashes[1],
        node_offsets=offsets_of(sizes),
        **{name: values[:n_nodes].copy() for name, values in on_nodes.items()},
        **{name: values[:n_edges].copy() for name, values in on_edges.items()},
    )


def build_graphs(crystals: Crystals, settings: GraphSettings) -> Graphs:
    """The graphs of crystals that passed `find_faults`, on one core."""
    cuts = np.flatnonzero(np.diff(crystals.offsets[:-1] // ATOMS_PER_CALL)) + 1
    parts = (crystals.take(rows) for rows in np.split(np.arange(len(crystals)), cuts))
    per_atom = 2 * settings.n_neighbours + N_PATTERN
    graphs = Graphs.concat([_build_few(p, settings, per_atom * len(p.numbers)) for p in parts])
    if settings.kind == "t-fully" and len(graphs):
        each = (pair_graph(crystals[c], graphs.take([c]), settings) for c in range(len(graphs)))
        graphs = Graphs.concat(list(each))
    if settings.estimated_volume:
        graphs = at_estimated_volumes(graphs, crystals.volume_per_atom)
    return graphs


def is_yet_to_compile() -> bool:
    return awaits_caching(_build_each)
