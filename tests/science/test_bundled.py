"""What is claimed of the bundled models, measured again on the weights that ship."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import matformer
from matformer.builder import build_graphs
from matformer.catalogue import DEFAULT_MODEL, bundled_names
from matformer.crystals import Crystals
from matformer.estimates import describe
from matformer.metrics import energy_within, measure
from matformer.properties import column_values
from tests.science import samples
from tools.bundle import PLANS

PUBLISHED_MAE = {  # the paper's; for the moduli, ALIGNN's on Matbench
    "jarvis-formation-energy": 0.0325,
    "jarvis-total-energy": 0.035,
    "jarvis-mbj-band-gap": 0.30,
    "mp-bulk-modulus": 0.0568,
    "mp-shear-modulus": 0.0715,
}


@cache
def held_out(shared, name):
    plan, model = PLANS[name], matformer.load(name)
    rows = samples.table(shared / "data" / f"{plan.file}.parquet")
    rows = rows.filter(rows[plan.split_column].to_numpy() == "test")
    graphs = build_graphs(Crystals.from_arrow(rows), model.card.graph)
    return (
        model,
        graphs,
        model.score(graphs),
        column_values(plan.column, rows[plan.column].to_numpy()),
    )


@pytest.mark.parametrize("name", bundled_names())
def test_a_model_is_as_good_as_its_card_says(shared, name):
    model, _, scores, labels = held_out(shared, name)
    found = measure(model.card, scores, labels)
    assert found.mae == pytest.approx(model.card.metrics["test"].mae, abs=1e-5)
    assert found.mae < PUBLISHED_MAE[name]
    # A metal's interval, from 0 to 0, cannot help covering more than it promises.
    free = describe(model.card, scores)["value"].to_numpy() != model.card.property.minimum
    assert found.coverage >= 0.87
    assert 0.87 <= measure(model.card, scores.filter(free), labels[free]).coverage <= 0.93
    assert found.mean_p_within == pytest.approx(found.share_within, abs=0.03)
    assert scores["in_domain"].mean() > 0.96
    if model.card.property.unit != "eV/atom":
        assert describe(model.card, scores)["lower"].min() >= 0


def test_fast_is_close_to_exact(shared):
    model, graphs, exact, labels = held_out(shared, DEFAULT_MODEL)
    fast = model.score(graphs, "fast")
    assert (fast["estimate"] - exact["estimate"]).abs().mean() <= 0.002
    maes = [measure(model.card, scores, labels).mae for scores in (fast, exact)]
    assert maes[0] == pytest.approx(maes[1], rel=0.01)


def test_the_surest_quarter_is_far_more_often_right(shared):
    model, _, scores, labels = held_out(shared, DEFAULT_MODEL)
    p_within = describe(model.card, scores)["p_within"].to_numpy()
    surest = p_within >= np.quantile(p_within, 0.75)
    assert measure(model.card, scores.filter(surest), labels[surest]).share_within >= 0.85


def test_energy_within_counts_both_signs_and_the_limit():
    errors = np.array([-0.03, -0.02, 0.0, 0.01, 0.5])
    assert energy_within(errors, [0.02, 0.01]) == {"0.01": 0.4, "0.02": 0.6}


@pytest.mark.parametrize(("peer", "mae"), [("pred_alignn", 0.0331), ("pred_matformer_256", 0.0322)])
def test_the_metrics_give_the_published_figures_of_other_models(shared, peer, mae):
    rows = pl.read_parquet(shared / "data" / "peer_predictions_jarvis.parquet")
    scores = rows.select(estimate=peer, log_error=0.0, log_novelty=0.0)
    card = matformer.load(DEFAULT_MODEL).card
    found = measure(card, scores, rows["formation_energy_peratom"].to_numpy())
    assert found.mae == pytest.approx(mae, abs=1e-4)
