import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from matformer.crystal.crystals import Crystals
from matformer.crystal.lattice import invert
from matformer.crystal.neighbours import make_grid
from matformer.crystal.primitive import primitive_lattice
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import Graphs, GraphSettings
from matformer.graph.oracle import plain_graphs
from matformer.learning.splits import hash_split
from tests.matformer import samples
from tests.matformer.samples import COPPER, ROCK_SALT, crystal

UNFOLDED = GraphSettings(folded=False)
AWKWARD = {
    "one atom": COPPER,
    "one atom in a wide box": crystal(np.eye(3) * 40, [2], [[0.2, 0.3, 0.4]]),
    "skewed": crystal(
        [[3, 0, 0], [29, 3.1, 0], [-17, 22, 2.9]], [8, 26], [[0, 0, 0], [0.3, 0.4, 0.5]]
    ),
    "slab": crystal(np.diag([2.6, 2.6, 60]), [29] * 3, [[0, 0, 0], [0.5, 0.5, 0.03], [0, 0, 0.06]]),
    "wire": crystal(np.diag([1.3, 25, 25]), [6], [[0, 0, 0]]),
    "left-handed": ROCK_SALT._replace(lattice=-ROCK_SALT.lattice),
    "very dense": crystal(np.eye(3) * 0.6, [1], [[0, 0, 0]]),
    "on the cell's faces": crystal(np.eye(3) * 9, [8, 1], [[1, -1e-17, 0], [1 - 1e-16, 0.1, 0]]),
}


def graphs_of(*crystals, settings=UNFOLDED):
    return build_graphs(Crystals.stack(crystals), settings)


def assert_matches_pymatgen(crystals):
    ours, theirs = graphs_of(*crystals), plain_graphs(crystals)
    np.testing.assert_array_equal(ours.degree, theirs.degree)
    edges = []
    for graphs in (ours, theirs):
        receivers = np.repeat(np.arange(len(graphs.degree)), graphs.degree)
        order = np.lexsort((graphs.distance, graphs.source, receivers))
        edges.append(np.stack([graphs.source[order], graphs.distance[order]]))
    np.testing.assert_allclose(*edges, atol=2e-4)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_cells_match_pymatgen(name):
    assert_matches_pymatgen([AWKWARD[name]])


@pytest.mark.parametrize("name", ["jarvis_2021", "mp_2018"])
def test_real_crystals_match_pymatgen(shared, name):
    assert_matches_pymatgen(samples.each(samples.sample(shared, name, 80)[1]))


@given(samples.crystals())
def test_generated_crystals_match_pymatgen(made):
    assert_matches_pymatgen([made])


def test_ties_are_included():
    iron = crystal(2.87 * np.eye(3), [26, 26], [[0, 0, 0], [0.5, 0.5, 0.5]])
    graphs = graphs_of(iron, settings=GraphSettings(pattern=False))
    assert sorted(zip(graphs.count, graphs.distance.astype(float).round(2), strict=True)) == [
        (6, 2.87),
        (8, 2.49),
    ]
    assert graphs.multiplicity.tolist() == [2]


def test_self_edges_beyond_the_radius_fix_the_cell():
    box = crystal(np.diag([3.0, 4.0, 12.0]), [29], [[0, 0, 0]])
    plain = graphs_of(box, settings=GraphSettings(folded=False, pattern=False))
    added = graphs_of(box).distance[len(plain.distance) :]
    np.testing.assert_allclose(added, [12, np.hypot(3, 12), np.hypot(4, 12)], rtol=1e-6)


@given(samples.crystals(), st.integers(0, 2**32))
def test_any_cell_has_the_same_primitive_volume_and_hashes(made, seed):
    other = samples.everything(made, np.random.default_rng(seed))
    volumes = [
        invert(primitive_lattice(make_grid(c.lattice, c.frac_coords), c.numbers)[0])[1]
        for c in (made, other)
    ]
    assert volumes[0] == pytest.approx(volumes[1])
    graphs = graphs_of(made, other)
    assert len(set(graphs.fingerprint)) == len(set(graphs.split_hash)) == 1


def test_a_large_supercell_folds_to_its_primitive_cell_unless_it_has_a_defect():
    large = samples.repeat(ROCK_SALT, (17, 17, 17))
    folded = graphs_of(large, ROCK_SALT, settings=GraphSettings(angles=True))
    assert folded.multiplicity.tolist() == [17**3, 17**3, 1, 1]
    assert folded.n_edges[0] == folded.n_edges[1]
    large.frac_coords[-1] += 1e-3
    assert primitive_lattice(make_grid(large.lattice, large.frac_coords), large.numbers)[1] == 1


def test_a_large_disordered_cell_keeps_every_atom():
    large = samples.repeat(COPPER, (12, 12, 12))
    large.frac_coords[:] += np.random.default_rng(0).normal(0, 1e-3, large.frac_coords.shape)
    assert len(graphs_of(large, settings=GraphSettings()).numbers) == 12**3


def test_angles_of_close_packing_are_steinhardts():
    sites = graphs_of(COPPER, settings=GraphSettings(angles=True)).sites[0]
    np.testing.assert_allclose(sites[[3, 5]] ** 2 - 1e-3, np.square([0.19094, 0.57452]), atol=1e-5)


@pytest.mark.parametrize("angles", [False, True])
@pytest.mark.parametrize("rows", [[], [2, 0, 2]])
def test_graphs_survive_parquet(angles, rows):
    settings, made = GraphSettings(angles=angles), list(AWKWARD.values())
    sink = pa.BufferOutputStream()
    pq.write_table(graphs_of(*made, settings=settings).to_arrow(), sink, row_group_size=3)
    stored = pq.read_table(pa.BufferReader(sink.getvalue()))
    taken = Graphs.from_arrow(stored.slice(1)).take(rows)
    assert taken.to_arrow() == graphs_of(*(made[1 + r] for r in rows), settings=settings).to_arrow()


def test_each_setting_changes_the_digest():
    changes = [{}, {"n_neighbours": 13}, {"pattern": False}, {"angles": True}, {"folded": False}]
    assert len({GraphSettings(**change).digest for change in changes}) == len(changes)


def test_hash_split_is_by_crystal(shared):
    _, crystals = samples.sample(shared, "jarvis_2021", 3000)
    split = hash_split(build_graphs(crystals, GraphSettings()))
    assert [np.mean(split == side) for side in ("train", "val", "test")] == pytest.approx(
        [0.8, 0.1, 0.1], abs=0.025
    )
    rng = np.random.default_rng(0)
    copies = [samples.everything(c, rng) for c in samples.each(crystals)[:300]]
    other_settings = GraphSettings(n_neighbours=20, angles=True)
    assert (hash_split(graphs_of(*copies, settings=other_settings)) == split[:300]).all()
