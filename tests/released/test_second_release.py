"""Programs written for the second release, which had `Steps`, a `Draft` and `--relax`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from ase.calculators.emt import EMT

from tests.libraries import column
from tests.released.reading import DISTINCT, MOVED_IS_FINE, by_id, table_of

pytestmark = MOVED_IS_FINE
MODEL = "mp-gga-formation-energy-unrelaxed"
FORCE_FIELD = "sevennet-0"


def request_for(workspace, library, **options):
    from flows.stages.requests import ScreenRequest

    usual = {"models": MODEL, "min_ewt": 0, "force_field": FORCE_FIELD}
    return ScreenRequest(library=library, workspace=workspace.root, **usual | options)


def test_steps_that_are_wrapped_are_each_called_in_turn(workspace, files):
    from flows.stages.screening import run_screening
    from flows.stages.steps import Steps

    calls, usual = [], Steps()

    def noting(name):
        return lambda *given: calls.append(name) or getattr(usual, name)(*given)

    names = ["fetch", "order", "score", "rank", "relax", "publish", "report"]
    steps = replace(usual, **{name: noting(name) for name in names})
    run, summary, report = run_screening(request_for(workspace, files.salt, relax=1), steps)
    assert calls == names and report is None and str(workspace.database) in summary[-1]
    assert (run.relaxation.n_computed, run.relaxation.endings) == (1, {"converged": 1})
    assert column(workspace, "SELECT relaxed FROM latest_rankings") == [True]


def test_a_rank_step_of_eight_arguments(workspace, files):
    from flows.stages.rank.run import draft_run
    from flows.stages.screening import run_screening
    from flows.stages.steps import Steps

    def backwards(workspace, library, models, criteria, work, started_at, sources, scratch):
        criteria = replace(criteria, order_by="value DESC")
        return draft_run(workspace, library, models, criteria, work, started_at, sources, scratch)

    run = run_screening(request_for(workspace, files.guesses), Steps(rank=backwards)).run
    assert table_of(workspace, run)["id"].to_list() == ["alloy", "salt", "magnesia", "lime"]


def test_a_relax_step_of_ones_own_and_a_source_at_hand(scored, files):
    from flows.stages.rank.run import Draft
    from flows.stages.relax.reranking import relax_best
    from flows.stages.screening import check_screening, run_screening
    from flows.stages.steps import Steps

    def only_one(workspace, draft, models, n_wanted, relaxer, executor):
        assert isinstance(draft, Draft) and (n_wanted, relaxer.name) == (3, FORCE_FIELD)
        assert set(pl.read_parquet(draft.ranking)["id"]) == DISTINCT
        return relax_best(workspace, draft, models, 1, relaxer, executor)

    steps = Steps(relax=only_one, given={"at hand": scored.library}, publish=lambda _: False)
    request = request_for(scored.workspace, "at hand", relax=3)
    assert [model.card.name for model in check_screening(request, steps)] == [MODEL]
    run = run_screening(request, steps).run
    assert table_of(scored.workspace, run).filter("relaxed")["id"].to_list() == ["lime"]
    assert steps.fetcher(scored.workspace)("at hand") is scored.library
    assert Steps(calculator=EMT()).relaxer(request).name == "EMT"


def test_a_draft_is_relaxed_and_kept(scored, draft):
    from flows.stages.rank.run import Draft, keep_run
    from flows.stages.relax.reranking import relax_best
    from flows.stages.relax.shortlist import shortlist
    from flows.stages.relax.store import Relaxer
    from storage.disk.runs import find_run

    workspace, first = scored.workspace, draft(order_by="formula DESC")
    assert first.run.n_ranked == 4 and first.sources == scored.sources and first.hull
    rebuilt = Draft(
        first.run, first.folder, first.scored, first.copies, first.sources, first.hull, first.pool
    )
    assert rebuilt.ranking == first.ranking and first.ranking.is_file()
    guesses = shortlist(workspace, scored.library, first.ranking, 2)
    assert guesses["id"].to_list() == ["salt", "alloy"]  # magnesia is known
    assert guesses["ceiling"].to_list() == pytest.approx([-1.8, 0.2])

    relaxed = relax_best(
        workspace, rebuilt, scored.models, 1, Relaxer(FORCE_FIELD), scored.executor
    )
    noted = relaxed._replace(run=relaxed.run.model_copy(update={"run_id": first.run.run_id}))
    run = keep_run(workspace, noted)
    assert find_run(workspace, first.run.run_id).relaxation.force_field == FORCE_FIELD
    ranked, [done] = table_of(workspace, run), table_of(workspace, run, "relaxations").to_dicts()
    assert ranked.select("id", "relaxed").rows() == [
        ("salt", True),
        ("magnesia", False),
        ("alloy", False),
        ("lime", False),
    ]
    assert ranked["value"][0] == done["formation_energy"] == pytest.approx(-2.1, abs=0.1)
    assert ranked["e_above_hull"][0] == pytest.approx(done["formation_energy"] + 2)


def test_rank_library_takes_a_request(scored):
    from flows.screen import rank_library
    from flows.stages.preflight import check_request

    workspace, request = scored.workspace, request_for(scored.workspace, "", where="value < -2.5")
    check_request(workspace, scored.library, [scored.models[0].title], request)
    run = rank_library(workspace, scored.library, scored.models, request, *scored.rest)
    assert set(table_of(workspace, run)["id"]) == {"lime", "magnesia"} and run.n_known == 1


def test_a_relative_hull_takes_relaxed_phases(scored, draft):
    from flows.stages.rank.references import HullSources
    from flows.stages.relax.store import crystals_in
    from matformer.hull import phase_table

    first = draft(sources=HullSources([], True))
    rows = pl.read_parquet(scored.library.paths(scored.workspace)[0]).filter(id="salt")
    phases = phase_table(crystals_in(rows), np.array([-2.5]), rows["id"], rows["formula"])
    again = first.on_relaxed_hull(scored.workspace, phases, rows["id"])
    assert again.hull.decompose(crystals_in(rows))["hull_energy"][0] == pytest.approx(-2.5)
    assert by_id(pl.read_parquet(again.pool))["salt"]["hull_energy"] == pytest.approx(-2.5)


def ranked_again(scored, first, figures, broken=()):
    from flows.stages.rank.ranking import Rechecked, rank_again

    rechecked = Rechecked(pl.DataFrame(figures), pl.Series("id", broken, pl.String))
    ranking, steps = rank_again(
        scored.workspace, first.pool, first.ranking, rechecked, first.run.settings
    )
    assert list(ranking.parent.iterdir()) == [ranking]
    return pl.read_parquet(ranking), steps


def test_rank_again_filters_by_the_new_figures(scored, draft):
    first = draft(sources=None, where="value < 0")
    ranked, steps = ranked_again(scored, first, {"id": ["salt", "lime"], "value": [-9.0, 1.0]})
    assert ranked.select("id", "relaxed").rows() == [
        ("salt", True),
        ("magnesia", False),
        ("alloy", False),
    ]
    assert [(step.name, step.removed, step.left) for step in steps] == [("relaxed_where", 1, 3)]


def test_rank_again_puts_relaxed_rows_first_and_broken_ones_last(scored, draft):
    figures = {"id": ["alloy"], "value": [-0.1]}
    ranked, _ = ranked_again(scored, draft(sources=None), figures, broken=["lime"])
    assert ranked["id"].to_list() == ["alloy", "magnesia", "salt", "lime"]


def test_guesses_are_relaxed_judged_and_matched_by_hand(scored, tmp_path):
    from flows.stages.relax.store import Relaxer, crystals_in, relax_guesses, relax_job
    from flows.stages.relax.twins import find_twins
    from flows.stages.relax.verdicts import IS_SOUND, judge, score_cells
    from matformer.trained.catalogue import find_model
    from storage.disk.shards import KEY

    workspace, relaxer = scored.workspace, Relaxer(FORCE_FIELD, "cpu", None)
    guesses = pl.read_parquet(scored.library.paths(workspace)[0]).head(3).drop(KEY)
    guesses = guesses.with_columns(ceiling=np.inf, expected=np.inf)
    relaxer.check()
    results, _ = relax_guesses(workspace, guesses, relaxer, scored.executor)
    assert results["ending"].to_list() == ["converged"] * 3
    assert results["energy"][0] == pytest.approx(-3.39 - 0.614 / 2, abs=0.02)  # with corrections
    assert relax_guesses(workspace, guesses, relaxer, scored.executor)[1] == 0

    card, scores, table = judge(guesses, results, relaxer)
    assert card.property.name == "formation_energy" and len(table.filter(IS_SOUND)) == 3
    assert table["formation_energy"].to_list() == pytest.approx([-2.1, -2.1, -3.05], abs=0.1)
    assert scores["estimate"].to_list() == pytest.approx(table["formation_energy"], abs=0.02)
    own = score_cells(find_model("mp-gga-formation-energy"), crystals_in(results), "exact", "cpu")
    assert own["estimate"].to_list() == pytest.approx(table["network_energy"], abs=1e-5)

    rows = results.with_columns(*guesses.select("id", "formula"))
    twins = find_twins(workspace, rows, scored.sources.with_structures)
    assert twins["duplicate_of"][:2].drop_nulls().to_list() in (["salt"], ["salt-twice"])
    assert twins.row(2) == (None, "periclase", -3.05)

    one = guesses.with_columns(pl.Series(KEY, crystals_in(guesses).keys(), pl.Binary))[2]
    assert relax_job(one, relaxer, tmp_path / "job") == 1
    stored = pl.read_parquet(tmp_path / "job/*.parquet")
    assert stored["energy"][0] == pytest.approx(results["energy"][2], abs=1e-3)


def test_relax_files(scored, files, tmp_path):
    from flows.stages.relax.files import relax_files
    from flows.stages.relax.store import Relaxer

    output = tmp_path / "relaxed.parquet"
    table = relax_files(
        scored.workspace, [files.salt], output, Relaxer(FORCE_FIELD), scored.executor
    )
    [row] = table.to_dicts()
    assert (row["id"], row["formula"], row["converged"]) == ("salt", "NaCl", True)
    assert row["lower"] < row["formation_energy"] == pytest.approx(-2.1, abs=0.1)
    assert row["initial_lattice"][1] == 2.7 and row["volume_change"] > 0.1
    assert pl.read_parquet(output).equals(table)


def test_the_default_models(workspace):
    from flows.stages.preflight import model_for_guesses
    from flows.stages.requests import ScreenRequest
    from matformer.trained.catalogue import default_model

    assert default_model(relaxing=True) == model_for_guesses(ScreenRequest(systems="Li-O")) == MODEL
    assert default_model(relaxing=False) == "jarvis-formation-energy"
    older = ScreenRequest(systems="Li-O", hull="mp-2018")
    assert model_for_guesses(older) == "mp-formation-energy-unrelaxed"


def test_a_flow_of_ones_own_from_the_tasks(prefect_server, scored):
    from prefect import flow

    from flows.screen import SCREENING_STEPS, draft_task, rank_task, relax_task
    from flows.stages.rank.run import keep_run

    workspace, request = scored.workspace, request_for(scored.workspace, "", order_by="id DESC")
    given = workspace, scored.library, scored.models, request, *scored.rest

    @flow
    def mine():
        with workspace.scratch() as scratch:
            how = SCREENING_STEPS.relaxer(request), scored.executor
            relaxed = relax_task(workspace, draft_task(*given, scratch), scored.models, 1, *how)
            return keep_run(workspace, relaxed), rank_task(*given)

    relaxed, plain = (table_of(workspace, run).select("id", "relaxed") for run in mine())
    assert (relaxed.row(0), plain.row(0)) == (("salt", True), ("salt", False))
