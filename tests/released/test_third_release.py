"""Programs written for the third release, which added checks, DFT, searches and `PendingRun`."""

import json
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
import pytest

from matformer.methods import Check, Column, NoResult
from tests.libraries import query
from tests.released.reading import DISTINCT, MOVED_IS_FINE, by_id, table_of

pytestmark = MOVED_IS_FINE
MODEL = "mp-gga-formation-energy-unrelaxed"
FORCE_FIELD = "sevennet-0"


@dataclass(frozen=True)
class Light(Check):
    name = "light"
    uses_force_field = False
    verdict = "is_light"
    columns = {  # noqa: RUF012
        "is_light": Column(bool, "", "Nothing in it is heavier than aluminium"),
        "energy_seen": Column(float, "eV/atom", "The formation energy that the check was given"),
    }

    def measure(self, crystal, force_field):
        if 20 in crystal.numbers:
            raise NoResult("It has calcium.")
        return {"heaviest": int(crystal.numbers.max())}

    def derive(self, crystal, measured, context):
        found = {"is_light": measured["heaviest"] <= 13, "energy_seen": context.formation_energy}
        return found | measured


@pytest.fixture
def choice():
    from flows.stages.force_fields import choose_force_field

    return choose_force_field(FORCE_FIELD, "cpu")


@pytest.fixture
def given(scored, choice):
    from flows.stages.given import GivenSources
    from storage.intake.sources import fetch_source

    fetch = partial(fetch_source, scored.workspace)
    return GivenSources(scored.workspace, fetch, choice, scored.executor)


def on_files(scored):
    return {"workspace": scored.workspace.root, "force_field": FORCE_FIELD}


def test_steps_of_ones_own_get_their_released_arguments(workspace, files, made_up_dft):
    from flows.stages.checks.stage import check_best
    from flows.stages.espresso.stage import calculate_best
    from flows.stages.rank.run import PendingRun, draft_run
    from flows.stages.requests import ScreenRequest
    from flows.stages.screening import run_screening
    from flows.stages.steps import Steps

    def rank(workspace, library, models, request, work, started, hull, scratch, checks, awaited):
        assert "is_light" in checks and {"is_light", "judged_by"} <= set(awaited)
        usual = workspace, library, models, request, work, started, hull, scratch
        return draft_run(*usual, checks, awaited).with_run(notes=("Ranked.",))

    def check(workspace, pending, models, n_wanted, checks, choice, executor):
        assert isinstance(pending, PendingRun) and (n_wanted, checks) == (7, [Light()])
        return check_best(workspace, pending, models, n_wanted, checks, choice, executor)

    def calculate(workspace, pending, models, n_wanted, method, choice, executor):
        assert (
            method.time_limit == 3 and pl.read_parquet(pending.ranking.read_bytes())["is_light"][0]
        )
        done = calculate_best(workspace, pending, models, n_wanted, method, choice, executor)
        return done.with_run(notes=(*done.run.notes, "Calculated."))

    request = ScreenRequest(
        library=files.alloy,
        models=MODEL,
        hull=files.hull,
        min_ewt=0,
        where="is_light AND judged_by = 'DFT'",
        check_top=7,
        dft=1,
        dft_time_limit=3,
        force_field=FORCE_FIELD,
        workspace=workspace.root,
    )
    steps = Steps(rank=rank, check=check, calculate=calculate, checks=[Light()])
    assert steps.checks_of([], has_hull=False) == [Light()]
    run = run_screening(request, steps).run
    assert (run.notes[0], run.notes[-1]) == ("Ranked.", "Calculated.")
    found = "SELECT id, is_light, judged_by, e_above_hull FROM latest_rankings"
    assert query(workspace, found) == [("alloy", True, "DFT", pytest.approx(-0.25))]


def test_a_run_goes_by_hand_through_every_stage(scored, draft, choice, made_up_dft):
    from flows.stages.checks.stage import check_best, ranking_columns
    from flows.stages.espresso.files import ready_method
    from flows.stages.espresso.stage import calculate_best
    from flows.stages.rank.refined import top_cells
    from flows.stages.rank.run import keep_run
    from flows.stages.relax.stage import FILLED, JUDGE, relax_best

    workspace, models, how = scored.workspace, scored.models, (choice, scored.executor)
    columns = ranking_columns([Light()])
    assert columns["is_light"].is_verdict and columns["energy_seen"].unit == "eV/atom"
    pending = draft(columns, [*columns, "parent", "judged_by", *FILLED], order_by="id")
    pending = relax_best(workspace, pending, models, 2, *how)
    assert sorted(pending.measured[JUDGE]["id"]) == ["alloy", "lime"]
    assert pending.refined[JUDGE].library.n_crystals == pending.run.relaxation.n_asked == 2
    top = top_cells(workspace, pending, 2)
    assert top["id"].to_list() == top["origin"].to_list() == ["alloy", "lime"]
    assert top["formation_energy"][1] < -3

    pending = check_best(workspace, pending, models, 3, [Light()], *how)
    method = ready_method(["ecutwfc=20"], full=False, time_limit=5, is_local=True)
    run = keep_run(workspace, calculate_best(workspace, pending, models, 1, method, *how))
    ranked = table_of(workspace, run)
    assert ranked.select("id", "relaxed", "is_light", "light_message").rows() == [
        ("alloy", True, True, None),
        ("lime", True, None, "It has calcium."),
        ("magnesia", False, True, None),
        ("salt", False, None, None),
    ]
    assert ranked["judged_by"][:2].to_list() == ["DFT", "force field"]
    assert ranked["value"][0] == pytest.approx(-0.25) and ranked["p_stable"][0] > 0.9
    [done] = table_of(workspace, run, "calculations").to_dicts()
    assert sorted(done["reaction"].split(" + ")) == ["0.5 Al (al)", "0.5 Li (li)"]
    details = by_id(table_of(workspace, run, "check_details"))
    assert json.loads(details["magnesia"]["details"]) == {"heaviest": 12}


def test_a_stage_of_ones_own_adds_figures_and_a_table(scored, draft):
    from flows.stages.rank.run import keep_run
    from storage.disk.runs import RunColumn

    price = {"price": RunColumn(unit="", meaning="Made up", type="float")}
    pending = draft(price, ["price"], where="price < 5", order_by="price")
    assert set(pl.read_parquet(pending.ranking)["id"]) == DISTINCT  # the condition waits
    prices = pl.DataFrame({"id": ["salt", "lime", "alloy"], "price": [2.0, 1.0, 9.0]})
    pending = pending._replace(figures={**pending.figures, "prices": prices})
    details = pl.DataFrame({"id": ["salt"], "name": ["price"], "details": ["{}"]})
    pending = pending.with_table("check_details", details).ranked_again(scored.workspace, "price")
    assert pending.revision.awaited == frozenset()
    run = keep_run(scored.workspace, pending)
    assert table_of(scored.workspace, run).select("id", "price").rows() == [
        ("lime", 1.0),
        ("salt", 2.0),
    ]
    assert (run.funnel[-1].name, run.funnel[-1].removed) == ("relaxed_where", 2)
    assert table_of(scored.workspace, run, "check_details").equals(details)


def test_a_refiner_of_ones_own_puts_its_cells_in_the_ranking(scored, draft):
    from flows.stages.rank.refined import (
        as_library,
        crystals_in,
        for_refined_cells,
        scored_cells,
        scores_of,
        top_cells,
        with_refined,
    )

    workspace, pending = scored.workspace, draft(order_by="value")
    cells = top_cells(workspace, pending, 1, "formula = 'NaCl'")
    cells = cells.with_columns(pl.col("lattice").list.eval(pl.element() * 1.05))
    model = for_refined_cells(workspace, scored.models[0])
    library = as_library(workspace, scored.library, cells)
    scores = scores_of(workspace, library, model, scored.executor, "cpu")
    assert model.card.name == "mp-gga-formation-energy"
    assert scores["estimate"].to_list() == [pytest.approx(-2.1, abs=0.1)]

    def weigh(card, scores):
        return card, scores.with_columns(pl.col("estimate") - 2)

    marks = {"judged_by": pl.lit("me")}
    made = scored_cells(workspace, pending, cells, [model], weigh, marks, scored.executor, "cpu")
    pending = with_refined(workspace, pending, "me", made).ranked_again(workspace)
    best = pl.read_parquet(pending.ranking).row(0, named=True)
    assert (best["id"], best["judged_by"], best["relaxed"]) == ("salt", "me", True)
    assert best["value"] == pytest.approx(scores["estimate"][0] - 2, abs=0.02)
    assert crystals_in(top_cells(workspace, pending, 1)).keys() == crystals_in(cells).keys()


def test_relaxed_rows_are_weighed_and_added_by_hand(scored, draft, choice):
    from flows.stages.rank.refined import crystals_in
    from flows.stages.relax import cells
    from flows.stages.relax.shortlist import next_round, shortlist
    from flows.stages.relax.stage import with_relaxed
    from flows.stages.runner import run_method, stored_results
    from matformer.methods.relaxation import Relaxation

    workspace, pending = scored.workspace, draft(order_by="id DESC")
    how = choice, scored.executor
    hopefuls = shortlist(workspace, scored.library, pending.ranking, 3, anchored=False)
    rows, n_computed = cells.relax_rows(workspace, first := hopefuls.head(1), *how)
    assert rows.select("id", "origin", "ending").rows() == [("salt", "salt", "converged")]
    assert rows["force_field_energy"][0] == pytest.approx(-2.1, abs=0.1)
    method = Relaxation(is_guess=False)
    measured, _ = run_method(workspace, method, crystals_in(first), *how)
    assert stored_results(workspace, method, crystals_in(first), choice) == measured
    again = cells.as_rows(first, measured, choice.calibration(workspace))
    assert again["force_field_energy"][0] == pytest.approx(rows["force_field_energy"][0], abs=0.01)
    holed = rows.with_columns(force_field_energy=-9.0)
    assert cells.with_network(holed, pl.Series([-2.0]))["ending"][0] == "collapsed"

    pending = with_relaxed(workspace, pending, rows, n_computed, scored.models, *how)
    assert pending.run.relaxation.endings == {"converged": 1}
    assert set(next_round(pending, hopefuls, 5)["id"]) == {"lime", "alloy"}


def test_a_pool_is_ranked_under_a_revision(scored, draft, tmp_path):
    from flows.stages.rank.ranking import Revision, rank_pool

    pending = draft(sources=None)
    figures = [pl.DataFrame({"id": ["alloy"], "relaxed": [True]})]
    revision = Revision(pending.ranking, [], figures, ["lime"], frozenset(), True)
    ranking, funnel = rank_pool(
        scored.workspace, scored.library, pending.pool, pending.run.settings, tmp_path, revision
    )
    assert pl.read_parquet(ranking)["id"].to_list() == ["alloy", "magnesia", "salt", "lime"]
    assert funnel[-1].left == 4


def test_candidates_compete_on_a_hull(scored):
    from flows.stages.rank.competition import compete
    from flows.stages.rank.stability import build_hull

    hull = build_hull(scored.workspace, scored.sources, is_corrected=True)
    value = pl.col("value")
    rows = pl.DataFrame({"id": ["a", "b"], "formula": ["LiAl", "Li3Al"], "value": [-0.4, -0.1]})
    rows = rows.with_columns(lower=value - 0.01, upper=value + 0.01, hull_energy=0.0, p_stable=0.99)
    rows = rows.with_columns(e_above_hull=value, e_above_hull_strict=value)
    found = by_id(compete(hull, rows, are_checked=True))
    assert found["a"]["e_above_rivals"] is None and found["a"]["p_stable"] > 0.9
    assert found["b"]["e_above_rivals"] == pytest.approx(0.1) and found["b"]["p_stable"] < 0.01


def test_given_sources(given, files):
    rows, rejected = given.crystals([files.guesses], None)
    assert rows["formula"].to_list() == ["NaCl", "NaCl", "MgO", "CaO", "LiAl"] and not len(rejected)
    assert given.library([files.salt, files.alloy], None).n_crystals == 2
    sources, hull, model = given.hull(files.hull, None, files.salt)
    assert [each.source.n_crystals for each in sources.known] == [1]
    assert model.card.name == "mp-gga-formation-energy" and hull.strict
    assert given.hull([], None)[:2] == (None, None)


def test_files_are_checked(scored, given, files, tmp_path):
    from flows.stages.checks.columns import describe_checked, remedied, run_checks
    from flows.stages.checks.files import check_files
    from flows.stages.on_files import run_check
    from flows.stages.requests import CheckRequest
    from flows.stages.steps import Steps

    output = tmp_path / "checked.parquet"
    request = CheckRequest([files.salt, files.alloy], output=output, **on_files(scored))
    table = run_check(request, Steps(checks=[Light()]))
    assert table.select("id", "space_group", "is_light").rows() == [
        ("salt", 225, False),
        ("alloy", 221, True),
    ]
    assert table["energy_seen"].to_list() == table["formation_energy"].to_list()
    assert table["formation_energy"][0] == pytest.approx(-2.1, abs=0.1)
    assert pl.read_parquet(output).equals(table)
    assert check_files(request, given, [Light()]).equals(table)

    rows, how = table.with_columns(formation_energy=-1.0), (given.force_field, given.executor)
    checked = run_checks(given.workspace, [Light()], rows, None, *how)
    assert checked.columns["energy_seen"].to_list() == [-1, -1]
    assert checked.measured == {"light": [{"heaviest": 17}, {"heaviest": 13}]}
    made, n_computed = remedied(given.workspace, [Light()], rows, checked, *how)
    assert (len(made), n_computed) == (0, 0)
    assert "2 crystals" in describe_checked([Light()], checked.columns)[0]


def test_files_are_relaxed(scored, files, choice, tmp_path):
    from flows.stages.relax.files import given_crystals, relax_files, relax_library

    workspace, how = scored.workspace, (choice, scored.executor)
    library = given_crystals(workspace, [files.salt], None, scored.executor, "cpu")
    assert relax_library(workspace, library, *how)["volume_change"][0] > 0.1
    output = tmp_path / "fixed.parquet"
    fixed = relax_files(workspace, [files.salt], output, *how, orderings=None, keep_cell=True)
    assert fixed["volume_change"][0] == pytest.approx(0, abs=1e-9)


def test_files_are_calculated(scored, given, files, made_up_dft):
    from flows.stages.espresso.files import calculate_files, ready_method
    from flows.stages.espresso.placing import calculate_reactions, describe_placed, placed_rows
    from flows.stages.espresso.reactions import plan_reactions, require_structures
    from flows.stages.espresso.stage import has_corrections
    from flows.stages.on_files import run_calculation
    from flows.stages.requests import CalculateRequest
    from flows.stages.steps import Steps

    request = CalculateRequest([files.alloy, files.salt], hull=files.hull, **on_files(scored))
    table = run_calculation(request, Steps())
    assert table.select("id", "judged_by", "e_above_hull").rows() == [
        ("alloy", "DFT", pytest.approx(-0.25)),
        ("salt", None, None),
    ]
    assert "--known" in table["message"][1] and calculate_files(request, given).equals(table)

    sources, hull, model = given.hull(files.hull, None)
    method = ready_method([], full=False, time_limit=5, is_local=True)
    rows, how = given.crystals([files.alloy], None)[0], (given.force_field, given.executor)
    reactions = plan_reactions(
        given.workspace, rows, require_structures(sources), hull, method.how, *how
    )
    assert sorted((c.id, c.share) for c in reactions[0].competitors) == [("al", 0.5), ("li", 0.5)]
    lookup = calculate_reactions(given.workspace, reactions, method, given.executor)
    placed = placed_rows(reactions, lookup, is_corrected=has_corrections(model.card))
    assert placed.select("formation_energy", "espresso_energy").row(0) == (-0.25, -5.25)
    assert "1 of 1" in describe_placed(placed)


def test_a_formula_is_searched(scored, given):
    from flows.stages.on_files import run_search
    from flows.stages.prototypes import load_prototypes
    from flows.stages.rank.refined import crystals_in
    from flows.stages.requests import SearchRequest
    from flows.stages.search.results import search_structures
    from flows.stages.search.rounds import Search, distinct
    from flows.stages.search.targets import Target, height, sift
    from flows.stages.steps import Steps
    from matformer.hull import Hull
    from matformer.trained.catalogue import find_model
    from matformer.trained.model import Model

    request = SearchRequest("MgO", relax=2, sift=5, max_atoms=2, **on_files(scored))
    table = run_search(request, Steps())
    best = table.row(0, named=True)
    assert (best["formula"], best["space_group"], best["e_above_hull"]) == ("MgO", 225, 0)
    assert best["formation_energy"] == pytest.approx(-3.05, abs=0.1) and not best["new_type"]
    assert search_structures(request, given).equals(table)

    target, types = Target.parsed("Mg2O2", ()), load_prototypes(given.workspace, None, 2, {2})
    assert (target.name, target.formula, target.systems) == ("MgO", {12: 1, 8: 1}, [(8, 12)])
    network, none = Model(find_model(MODEL), "cpu"), pl.DataFrame()
    [liked] = sift(target.on_prototypes(types, 20), network, Hull([]), 1, none).to_dicts()
    assert (liked["formula"], liked["guessed"]) == ("MgO", pytest.approx(-3.05, abs=0.2))
    found = Search(replace(request, relax=1), given, types, Hull([]), "mine").run([target])
    twice = distinct(pl.concat([found, found.with_columns(id=pl.lit("again"))]))
    assert twice.select("target", "n_found").rows() == [("MgO", 2)]
    assert height(Hull([]), crystals_in(twice), np.array([-3.0])).tolist() == [-3.0]


def test_a_flow_of_ones_own_from_the_tasks(prefect_server, scored, choice, made_up_dft):
    from prefect import flow

    from flows.screen import calculate_task, check_task, draft_task
    from flows.stages.checks.stage import ranking_columns
    from flows.stages.rank.run import keep_run
    from flows.stages.requests import ScreenRequest
    from matformer.methods.espresso import Espresso

    workspace, models, how = scored.workspace, scored.models, (choice, scored.executor)
    request, columns = ScreenRequest(min_ewt=0, order_by="id"), ranking_columns([Light()])

    @flow
    def mine():
        with workspace.scratch() as scratch:
            first = workspace, scored.library, models, request, *scored.rest, scratch
            pending = draft_task(*first, columns, [*columns, "judged_by"])
            pending = check_task(workspace, pending, models, 1, [Light()], *how)
            pending = calculate_task(workspace, pending, models, 1, Espresso(), *how)
            return keep_run(workspace, pending)

    ranked = table_of(workspace, mine())
    assert ranked.select("id", "is_light", "judged_by").row(0) == ("alloy", True, "DFT")


def test_the_flows_on_files(prefect_server, scored, files, tmp_path, made_up_dft):
    from flows import on_files as flows

    def written(flow, *first, **options):
        output = tmp_path / f"{flow.name}.parquet"
        n_rows = flow(*first, output=str(output), **options)
        table = pl.read_parquet(output)
        assert len(table) == n_rows
        return table

    usual = {"workspace": str(scored.workspace.root), "force_field": FORCE_FIELD}
    made = written(flows.generate, systems="Mg-O", limit=3, workspace=usual["workspace"])
    assert len(made) == 3
    found = written(flows.search, targets="MgO", relax=2, sift=5, max_atoms=2, **usual)
    assert found["space_group"][0] == 225
    checked = written(flows.check, library=files.salt, checks="elasticity", **usual)
    assert checked["elastic_bulk_modulus"][0] == pytest.approx(24, abs=6)
    placed = written(flows.calculate, library=files.alloy, hull=files.hull, **usual)
    assert placed["e_above_hull"][0] == pytest.approx(-0.25)
