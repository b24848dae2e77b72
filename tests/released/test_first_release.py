"""Programs written for the first release, whose stages lay in `storage`."""

from datetime import UTC, datetime
from functools import partial

import polars as pl
import pytest

from tests.libraries import column
from tests.released.reading import DISTINCT, MOVED_IS_FINE, by_id, table_of

pytestmark = MOVED_IS_FINE
MODEL = "mp-gga-formation-energy-unrelaxed"


def test_screen_libraries(workspace, files):
    from storage.executors import LocalExecutor
    from storage.runs import find_run
    from storage.screening import Criteria, screen_libraries
    from storage.summary import new_at_the_top, outcome, summary_lines, top_of

    criteria = Criteria(0.05, 0, "formula != 'CaO'", "value DESC", "exact", files.hull, None)
    run = screen_libraries(workspace, [files.guesses], [MODEL], criteria, LocalExecutor(), "cpu")
    ranked = column(workspace, "SELECT id FROM latest_rankings ORDER BY rank")
    assert ranked == ["alloy", "salt", "magnesia"] and find_run(workspace).run_id == run.run_id
    assert [(step.name, step.left) for step in run.funnel] == [
        ("rejected", 5),
        ("in_domain", 5),
        ("min_ewt", 5),
        ("where", 4),
        ("duplicates", 3),
    ]
    assert (run.settings.ewt_threshold, run.n_ranked, run.n_known) == (0.05, 3, 1)
    assert top_of(workspace, run, 2)["id"].to_list() == ranked[:2]
    assert outcome(run) in summary_lines(run) and "3 candidates" in outcome(run)
    assert new_at_the_top(workspace, run) is None


def test_check_request_takes_criteria(scored):
    from matformer.errors import MatformerError
    from storage.screening import Criteria, check_request

    given = scored.workspace, scored.library, [model.title for model in scored.models]
    check_request(*given, Criteria(where="formation_energy < 0"))
    with pytest.raises(MatformerError, match="--where"):
        check_request(*given, Criteria(where="colour = 'red'"))


def test_rank_library_takes_criteria(scored):
    from storage.screening import Criteria, rank_library

    criteria = Criteria(min_ewt=0, order_by="value")
    run = rank_library(scored.workspace, scored.library, scored.models, criteria, *scored.rest)
    ranked = table_of(scored.workspace, run)
    assert ranked["id"].to_list() == ["lime", "magnesia", "salt", "alloy"]
    assert by_id(ranked)["magnesia"]["known_as"] == "periclase"


def test_a_flow_of_ones_own_from_the_tasks(prefect_server, workspace, files):
    from prefect import flow

    from flows.fetch import fetch_task
    from flows.screen import publish_task, rank_task, score_task
    from storage.executors import LocalExecutor
    from storage.registry import keep_model
    from storage.screening import Criteria, choose_models

    @flow
    def mine():
        with workspace.in_use():
            library = fetch_task(workspace, files.guesses)
            models = [keep_model(workspace, m) for m in choose_models(workspace, [MODEL])]
            work = score_task(workspace, library, models, LocalExecutor(), "exact", "cpu")
            run = rank_task(
                workspace, library, models, Criteria(min_ewt=0), work, datetime.now(UTC), None
            )
            return run, publish_task(workspace)

    run, is_published = mine()
    assert is_published and run.work.n_scores == 5
    assert column(workspace, "SELECT id FROM latest_rankings WHERE rank = 1") == ["lime"]


def test_the_screen_flow_takes_its_parameters_in_their_order(prefect_server, workspace, files):
    from flows.screen import screen

    first = "mp", files.guesses, MODEL, None, "default", None, 0.05, None, 0, "n_atoms < 4", "id"
    run = screen(*first, files.hull, None, "exact", "cpu", None, "auto", None, str(workspace.root))
    assert table_of(workspace, run)["id"].to_list() == sorted(DISTINCT)
    assert [each.n_phases for each in run.settings.hull.references] == [3, 4]


def test_choosing_models_and_a_hull(scored, files, caplog):
    from storage.references import SELF, UnfitHull, open_hull, require_formation_energy
    from storage.scales import check_declared_scales, check_scales
    from storage.screening import Criteria, choose_hull, choose_models, warn_if_unrelaxed
    from storage.sources import fetch_source

    workspace, [model] = scored.workspace, scored.models
    fetch = partial(fetch_source, workspace)
    [gap] = choose_models(workspace, ["mp-band-gap", "mp-band-gap"])
    criteria = Criteria(hull=(files.known, SELF))
    criteria.check_hull(model)
    hull = choose_hull(workspace, criteria, model, fetch, scored.executor, "cpu")
    [reference] = hull.references
    assert hull.relative and reference.column == "formation_energy"
    assert reference.n_phases(workspace) == hull.record(workspace).references[0].n_phases == 3
    assert hull == open_hull(workspace, criteria.hull, None, fetch)
    assert choose_hull(workspace, Criteria(), model, fetch, scored.executor, "cpu") is None
    check_scales(workspace, hull, model, scored.executor, "exact", "cpu")
    with pytest.raises(UnfitHull, match="band_gap"):
        require_formation_energy(gap.title, None)
    with pytest.raises(UnfitHull, match="scale"):
        check_declared_scales(model.card, ["jarvis"])
    warn_if_unrelaxed(scored.library, [gap])
    assert "unrelaxed" not in caplog.text


def test_a_ranking_from_its_parts(scored, tmp_path):
    """As `rank_library` itself went about it."""
    from matformer.hull import Hull
    from storage.copies import library_copies
    from storage.pool import ScoredModel, estimate_shard, model_columns
    from storage.ranking import check_sql, generated_order, rank_pool
    from storage.runs import RunModel, RunSettings
    from storage.scoring import gather_scores, scores_folder
    from storage.stability import predicted_phases, reference_phases, stability_columns
    from storage.thresholds import choose_threshold, threshold_steps

    workspace, library, [model] = scored.workspace, scored.library, scored.models
    [path], card, known = library.paths(workspace), model.card, scored.sources.references[0]
    check_sql(workspace, library, [model.title], "n_atoms < 9", "value")
    assert model_columns([model.title]) == ["formation_energy"]
    stored = scores_folder(workspace, card.model_id, "exact")
    gather_scores(workspace, library, stored, tmp_path / "scores.parquet")
    names = {"name": card.name, "property": "formation_energy", "column": "formation_energy"}
    used = RunModel(model_id=card.model_id, unit="eV/atom", threshold=0.05, **names)
    first = ScoredModel(card, used, tmp_path / "scores.parquet")
    copies = library_copies(workspace, library, [known])
    scores, marks = first.read(0, 5), copies.read(0, 5)
    assert marks["duplicate_of"].to_list() == [None, "salt", None, None, None]
    assert marks["known_as"].to_list() == [None, None, "periclase", None, None]
    assert choose_threshold(card, lambda: [scores], 0) == threshold_steps(card)[0]
    own = predicted_phases(path, card, scores, marks)
    assert sorted(own["id"]) == ["alloy", "lime", "salt"]

    hull = Hull(reference_phases(workspace, known))
    placed = stability_columns(hull, path, card, scores, marks)
    assert placed["hull_energy"].to_list() == pytest.approx([0, 0, -3.05, 0, 0])
    rest = library, [first], copies, hull, tmp_path / "predictions", tmp_path
    predictions, pool = estimate_shard(path, 0, 0, *rest)
    assert pl.read_parquet(predictions)["value"][0] == pytest.approx(-2.1, abs=0.15)
    settings = RunSettings(
        models=[used],
        ewt_threshold=0.05,
        stepped_up_from=None,
        min_ewt=0,
        where=None,
        order_by="e_above_hull",
        precision="exact",
        hull=scored.sources.record(workspace),
    )
    assert generated_order(workspace, library, settings.hull) is None
    ranking, funnel = rank_pool(workspace, library, [pool], settings, tmp_path / "rankings")
    assert pl.read_parquet(ranking)["id"].to_list() == ["lime", "salt", "alloy", "magnesia"]
    assert [step.removed for step in funnel] == [0, 0, 0, 1]
