"""The parts of the `paper` preset that no other preset uses."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given

from matformer.crystal.crystals import Crystals
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.graph.oracle import to_structure
from matformer.learning.presets import PRESETS
from tests.matformer import samples
from tools.reproduce import reproduce
from tools.runs import read_curve

PAIRS = GraphSettings(kind="t-fully")


@pytest.mark.parametrize(
    ("column", "rate", "epochs"),
    [
        ("formation_energy_peratom", 1e-3, 500),
        ("optb88vdw_bandgap", 8e-4, 300),
        ("band_gap", 5e-4, 500),
        ("mbj_bandgap", 1e-3, 300),
        ("log10_shear_modulus", 1e-3, 300),
        ("log10_bulk_modulus", 1e-3, 500),
    ],
)
def test_each_task_has_its_published_settings(column, rate, epochs):
    recipe = PRESETS["paper"].recipe_for(40_000, column)
    assert (recipe.rate, recipe.epochs, recipe.batch_size) == (rate, epochs, 64)


def test_each_pair_gets_its_three_shortest_distances(shared):
    _, crystals = samples.sample(shared, "jarvis_2021", 30)
    settings = GraphSettings(kind="t-fully", pattern=False, folded=False)
    for crystal in samples.each(crystals):
        structure = to_structure(crystal)
        graphs = build_graphs(Crystals.stack([crystal]), settings)
        if len(graphs.numbers) < len(structure):
            continue  # not primitive
        centre, other, _, distance = structure.get_neighbor_list(2.1 * max(structure.lattice.abc))
        receiver = np.repeat(np.arange(len(structure)), graphs.degree)
        for i, j in np.ndindex(len(structure), len(structure)):
            found = np.sort(graphs.distance[(receiver == i) & (graphs.source == j)])
            assert found == pytest.approx(np.sort(distance[(centre == i) & (other == j)])[:3], 1e-5)


@given(samples.crystals())
def test_the_t_fully_graph_is_the_same_in_any_cell(crystal):
    other = samples.everything(crystal, np.random.default_rng(0))
    graphs = build_graphs(Crystals.stack([crystal, other]), PAIRS)
    receiver = np.repeat(np.arange(len(graphs.degree)), graphs.degree)
    sent = graphs.count * graphs.numbers[graphs.senders] / graphs.distance
    first, second = graphs.mean(np.bincount(receiver, sent) * graphs.numbers)
    assert first == pytest.approx(second, rel=1e-5)


def test_reproduce_prints_our_error_beside_the_papers(shared, tmp_path, capsys):
    reproduce(["t-fully-small"], epochs=1, rows=100, data=shared / "data", work=tmp_path)
    [row] = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert (row["epochs"], row["paper"]) == ("1", "0.0402")
    assert float(row["paper"]) < float(row["mae"]) < 3
    [picture] = tmp_path.glob("*/curve.png")
    assert read_curve(picture.parent) == {1: pytest.approx(float(row["val_mae"]), abs=1e-3)}
