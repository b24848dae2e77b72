import json

import numpy as np
import pyarrow as pa
import pytest

import matformer
from flows.stages.rank.pool import model_columns
from flows.stages.rank.summary import new_at_the_top, summary_lines
from flows.stages.rank.thresholds import threshold_steps
from matformer.crystal.crystals import Crystals
from matformer.errors import MatformerError
from matformer.properties import Property
from matformer.trained.catalogue import DEFAULT_MODEL
from storage.disk import plans
from storage.disk.registry import resolve_model
from storage.intake import ingestion
from tests.libraries import (
    ENERGY,
    GAP,
    column,
    files_under,
    query,
    scaled,
    screen,
    train,
    write_library,
)


def removed(run):
    return {step.name: step.removed for step in run.funnel}


def test_each_crystal_gets_the_prediction_that_the_model_gives_it(
    workspace, tmp_path, rows, monkeypatch
):
    monkeypatch.setattr(ingestion, "SHARD_ROWS", 50)
    monkeypatch.setattr(plans, "MIN_JOB_ATOMS", 100)
    for part in range(3):
        write_library(tmp_path / f"parts/{part}.parquet", rows[70 * part : 70 * part + 70])
    screen(workspace, write_library(tmp_path / "some.parquet", rows[:210][::-3]))
    run = screen(workspace, *map(str, sorted(tmp_path.glob("parts/*"))), ewt_threshold=0.03)

    assert len(run.library.shards) == 3
    crystals = Crystals.from_arrow(pa.Table.from_pylist(rows[:210]))
    ids = [row["id"] for row in rows[:210]]
    expected = matformer.load(DEFAULT_MODEL).predict_crystals(crystals, ids, 0.03).sort("id")
    found = query(
        workspace,
        "SELECT id, formula, n_atoms, in_domain, value, lower, upper, p_within, label "
        "FROM predictions JOIN candidates USING (run_id, id) "
        f"WHERE run_id = '{run.run_id}' ORDER BY id",
    )
    assert [row[:4] for row in found] == expected["id", "formula", "n_atoms", "in_domain"].rows()
    numbers = expected["value", "lower", "upper", "p_within"].to_numpy()
    np.testing.assert_allclose([row[4:8] for row in found], numbers, atol=1e-4)
    assert {row[0]: row[8] for row in found} == {row["id"]: row[ENERGY] for row in rows[:210]}


def test_the_ranking_keeps_the_sure_ones_lowest_first(workspace, library):
    screen(workspace, library, ewt_threshold=0.05)
    [(median,)] = query(workspace, "SELECT quantile_disc(p_within, 0.5) FROM predictions")
    run = screen(workspace, library, ewt_threshold=0.05, min_ewt=median)

    kept = column(
        workspace,
        f"SELECT id FROM predictions WHERE run_id = '{run.run_id}' AND in_domain "
        f"AND p_within >= '{median!r}'::DOUBLE ORDER BY value, id",
    )
    assert 20 < len(kept) < 40
    assert query(workspace, "SELECT rank, id FROM latest_rankings") == list(enumerate(kept, 1))
    assert run.work.n_scores == 0
    assert sum(removed(run).values()) + len(kept) == 60
    assert query(workspace, "SELECT count(e_above_hull), count(p_stable) FROM rankings") == [(0, 0)]


def test_every_input_is_a_candidate_or_rejected_and_the_funnel_says_why(workspace, tmp_path, rows):
    good = rows[:20]
    odd = [
        scaled(good[0], 0.05, id="crushed"),
        scaled(good[1], 2.0, id="exploded"),
        good[2] | {"id": "oganesson", "numbers": [118] * len(good[2]["numbers"])},
    ]
    plain = screen(workspace, write_library(tmp_path / "good.parquet", good))
    run = screen(workspace, write_library(tmp_path / "mixed.parquet", good + odd))

    assert query(workspace, "SELECT id, reason FROM rejected") == [("crushed", "overlapping_atoms")]
    assert removed(run) == {
        "rejected": 1,
        "in_domain": removed(plain)["in_domain"] + 2,
        "min_ewt": 0,
        "duplicates": 0,
    }
    assert run.n_ranked == plain.n_ranked
    [(n_candidates, n_rejected, funnel)] = query(
        workspace,
        f"SELECT n_candidates, n_rejected, funnel FROM runs WHERE run_id = '{run.run_id}'",
    )
    assert (n_candidates, n_rejected) == (22, 1)
    assert {step["name"]: step["removed"] for step in json.loads(funnel)} == removed(run)


def test_a_library_with_no_usable_crystal_is_refused(workspace, tmp_path, rows):
    with pytest.raises(MatformerError, match=r"no usable crystal.*overlapping_atoms"):
        screen(workspace, write_library(tmp_path / "bad.parquet", [scaled(rows[0], 0.05)]))
    assert not workspace.database.exists()


def test_ties_go_by_id(workspace, library):
    screen(workspace, library, order_by="n_atoms > 0")
    ids = column(workspace, "SELECT id FROM latest_rankings")
    assert len(ids) > 50 and ids == sorted(ids)


def test_a_repeated_crystal_is_scored_and_ranked_once(workspace, tmp_path, rows):
    copies = [rows[0] | {"id": name} for name in ("b", "c", "a")]
    run = screen(workspace, write_library(tmp_path / "copies.parquet", copies))
    assert column(workspace, "SELECT id FROM latest_rankings") == ["a"]
    assert (run.work.n_graphs, run.work.n_scores) == (1, 1)


def test_the_default_threshold_steps_up_and_a_given_one_never_does(workspace, library):
    screen(workspace, library, ewt_threshold=0.02)
    [(too_high,)] = query(workspace, "SELECT quantile_disc(p_within, 0.85) FROM predictions")

    stepped = screen(workspace, library, min_ewt=too_high)
    assert stepped.settings.stepped_up_from == 0.02
    assert stepped.settings.ewt_threshold in (0.05, 0.1)
    assert stepped.n_ranked >= 15
    assert any("stepped up" in line for line in summary_lines(stepped))
    stored = f"SELECT DISTINCT threshold FROM predictions WHERE run_id = '{stepped.run_id}'"
    assert column(workspace, stored) == [stepped.settings.ewt_threshold]

    given = screen(workspace, library, min_ewt=too_high, ewt_threshold=0.02)
    assert (given.settings.ewt_threshold, given.settings.stepped_up_from) == (0.02, None)
    assert given.n_ranked < 15
    assert screen(workspace, library).settings.ewt_threshold == 0.02


def test_other_properties_step_by_the_same_factors(workspace, gap_model):
    assert threshold_steps(resolve_model(workspace, gap_model).card) == [0.2, 0.5, 1.0]


@pytest.mark.parametrize(
    ("criteria", "culprit"),
    [({"min_ewt": 1, "ewt_threshold": 1e-4}, "min_ewt"), ({"where": "n_atoms > 99"}, "where")],
)
def test_an_empty_ranking_names_the_filter_that_emptied_it(workspace, library, criteria, culprit):
    run = screen(workspace, library, **criteria)
    assert f"the {culprit} filter emptied it" in summary_lines(run)[-1]
    assert query(workspace, "FROM latest_rankings") == []


def test_where_and_order_by_see_every_model_and_the_library(workspace, library, gap_model):
    run = screen(
        workspace,
        library,
        models=[DEFAULT_MODEL, gap_model],
        where=f"band_gap between 0 and 9 and not list_contains(elements, 'O') and {GAP} < 1 -- ok",
        order_by="n_atoms desc, band_gap + formation_energy",
    )
    expected = query(
        workspace,
        f"""
        SELECT id, e.value, g.value FROM candidates
        JOIN (FROM predictions WHERE property = 'formation_energy') AS e USING (id)
        JOIN (FROM predictions WHERE property = 'band_gap') AS g USING (id)
        WHERE e.in_domain AND 'O' NOT IN elements AND {GAP} < 1 AND g.value <= 9
        ORDER BY n_atoms DESC, g.value + e.value
        """,
    )
    assert len(expected) > 10 and removed(run)["where"] > 5
    assert (
        query(workspace, "SELECT id, formation_energy, band_gap FROM latest_rankings") == expected
    )
    thresholds = dict(query(workspace, "SELECT DISTINCT property, threshold FROM predictions"))
    assert thresholds == {"formation_energy": 0.02, "band_gap": 0.2}


def test_a_prediction_takes_its_name_from_the_librarys_own_column(
    workspace, tmp_path, rows, gap_model
):
    own = [row | {"band_gap": 100.0 + n} for n, row in enumerate(rows[:10])]
    library = write_library(tmp_path / "own.parquet", own, ["band_gap"])
    screen(workspace, library, models=[gap_model], where="band_gap < 50 and library_band_gap = 103")
    assert column(workspace, "SELECT id FROM latest_rankings") == [rows[3]["id"]]
    assert column(workspace, "SELECT min(band_gap) FROM candidates") == [100]


@pytest.mark.parametrize(
    ("criteria", "message"),
    [
        ({"where": "band_gap > 1"}, r"--where.*band_gap.*The columns are: id, formula"),
        ({"where": "n_atoms >"}, "--where.*syntax"),
        ({"where": "n_atoms"}, "must be true or false"),
        ({"where": "formula::INT > 1"}, "--where.*convert"),
        ({"where": "avg(value) < 0"}, "--where"),
        ({"where": "true) OR (true"}, "--where"),
        ({"where": "true; SELECT 1"}, "--where"),
        ({"order_by": "gap desc"}, "--order-by.*gap"),
        ({"order_by": "value limit 3"}, "--order-by"),
        ({"min_ewt": 50}, "from 0 to 1"),
        ({"ewt_threshold": float("nan")}, "above 0"),
    ],
)
def test_a_mistake_is_reported_before_any_scoring(workspace, library, criteria, message):
    with pytest.raises(MatformerError, match=message) as caught:
        screen(workspace, library, **criteria)
    assert "\n" not in str(caught.value)
    assert not workspace.graphs.exists() and not workspace.runs.exists()


def test_each_model_gets_a_column_of_its_own():
    titles = [("band_gap", "a"), ("band_gap", "my-gap"), ("band_gap", "my_gap"), ("Rank", "b")]
    titles = [(Property(name=quantity), name) for quantity, name in titles]
    assert model_columns(titles) == ["band_gap", "my_gap", "predicted_my_gap", "predicted_Rank"]


def test_an_unchanged_library_costs_nothing(workspace, library, monkeypatch):
    screen(workspace, library)
    stores = (workspace.structures, workspace.graphs, workspace.scores, workspace.models)
    before = [files_under(folder) for folder in stores]
    monkeypatch.setattr("storage.intake.sources.read_path", None)
    monkeypatch.setattr("flows.stages.score.scoring.load_model", None)
    run = screen(workspace, library)
    assert [files_under(folder) for folder in stores] == before
    assert new_at_the_top(workspace, run) == []


def test_a_small_change_costs_little_in_any_order(workspace, tmp_path, rows):
    path = tmp_path / "library.parquet"
    first = screen(workspace, write_library(path, rows[:300]))
    assert new_at_the_top(workspace, first) is None
    best = column(workspace, "SELECT id FROM latest_rankings")[0]
    withdrawn = next(row for row in rows if row["id"] == best)
    changed = [row for row in rows[:300] if row["id"] != best]
    changed[7] = scaled(changed[7], 1.0001)
    changed.append(scaled(withdrawn, 1.001, id="newcomer"))
    np.random.default_rng(0).shuffle(changed)

    run = screen(workspace, write_library(path, changed))

    assert (run.work.n_graphs, run.work.n_scores) == (2, 2)
    ranked = column(workspace, "SELECT id FROM latest_rankings")
    assert best not in ranked and "newcomer" in ranked
    assert new_at_the_top(workspace, run) == ["newcomer"]
    assert column(workspace, f"SELECT run_id FROM rankings WHERE id = '{best}'") == [first.run_id]


def test_models_share_graphs_and_precisions_do_not_share_scores(
    workspace, tmp_path, rows, library, gap_model
):
    source = write_library(tmp_path / "source.parquet", rows[100:200])
    other = train(workspace, source, GAP).name
    both = screen(workspace, library, models=[gap_model, other])
    assert (both.work.n_graphs, both.work.n_scores) == (60, 120)
    assert [model.column for model in both.settings.models] == ["band_gap", "band_gap_source"]
    fast = screen(workspace, library, models=[gap_model], precision="fast")
    assert (fast.work.n_graphs, fast.work.n_scores) == (0, 60)
