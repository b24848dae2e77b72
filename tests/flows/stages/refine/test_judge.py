"""The judge, on shortlists whose measurements are given, so that nothing is relaxed."""

import polars as pl
import pytest
from ase.build import bulk

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.references import HullSources, open_hull
from flows.stages.rank.stability import build_hull
from flows.stages.refine.judge import DFT_DEVIATION, Judge
from flows.stages.refine.shortlist import CELL, INITIAL, Resources, Shortlist
from matformer.trained.catalogue import GGA_MODEL
from storage.disk.registry import bundled_model
from storage.disk.workspace import Workspace
from storage.jobs.executors import LocalExecutor
from tests.own_samples import PHASES, as_row, write_hull

ROCK_SALT, BLENDE = bulk("KCl", "rocksalt", 6.35), bulk("KCl", "zincblende", 7.1)
CAESIUM = bulk("KCl", "cesiumchloride", 3.85)


@pytest.fixture(scope="module")
def resources(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("judge"))
    with workspace.in_use():
        yield Resources(workspace, ForceFieldChoice("nequix-oam", "cpu"), LocalExecutor())


@pytest.fixture(scope="module")
def judged(resources, tmp_path_factory):
    """KCl is not on this hull, whose level there is -2.22 eV/atom."""
    phases = PHASES | {"K2Cl": -1.48, "K2Cl3": -2.368 * 0.9375, "K3Cl2": -2.22}
    workspace, table = resources.workspace, tmp_path_factory.mktemp("hull") / "hull.csv"
    sources = open_hull(workspace, [write_hull(table, phases)], None, None)
    hull = build_hull(workspace, sources)

    def run(*rows, model=GGA_MODEL, sources=sources, hull=hull):
        judge = Judge(resources, bundled_model(workspace, model), sources)
        table = pl.DataFrame(rows, infer_schema_length=None)
        table = table.cast({"numbers": pl.List(pl.Int16)}).with_columns(
            *(pl.col(cell).alias(name) for cell, name in zip(CELL, INITIAL, strict=True)),
            message=pl.lit(""),
        )
        return {row["id"]: row for row in judge(Shortlist.of(table, hull)).rows.to_dicts()}

    return run


def relaxed(id, atoms, energy, **more):
    measured = {"ending": "converged", "energy": energy - 1, "force_field_energy": energy}
    return as_row(id, atoms, formula="KCl") | measured | more


def test_dft_outranks_the_force_field_which_is_weighed_with_the_network(judged):
    rows = judged(
        relaxed("weighed", ROCK_SALT, -2.30),
        relaxed("calculated", CAESIUM, -2.10, dft_energy=-2.24),
        relaxed("failed", BLENDE, -2.0, ending="exploded"),
    )
    weighed, calculated = rows["weighed"], rows["calculated"]
    assert weighed["judged_by"] == "force field"
    assert -2.30 < weighed["value"] < weighed["network_energy"] == pytest.approx(-2.26, abs=0.04)
    assert (calculated["judged_by"], calculated["value"]) == ("DFT", -2.24)
    assert calculated["upper"] - calculated["lower"] == pytest.approx(3.29 * DFT_DEVIATION, 1e-3)
    assert calculated["p_within"] == pytest.approx(0.6827, abs=1e-3)  # one deviation
    assert calculated["e_above_hull"] == pytest.approx(-0.02)
    assert (rows["failed"]["value"], rows["failed"]["judged_by"]) == (None, None)


def test_dfts_chance_is_that_of_its_own_normal_error(judged):
    [row] = judged(relaxed("calculated", ROCK_SALT, -2.0, dft_energy=-2.24)).values()
    assert row["p_stable"] == pytest.approx(0.8413, abs=1e-3)


def test_on_another_scale_the_network_judges_alone(judged):
    asked = {"model": "jarvis-formation-energy", "sources": None, "hull": None}
    low, high = (judged(relaxed("x", ROCK_SALT, e), **asked)["x"] for e in (-2.5, -2.0))
    assert low["value"] == high["value"] == low["competing_energy"] == pytest.approx(-2, abs=0.2)
    assert low["judged_by"] == "network"


def test_a_hole_in_the_force_field_gets_no_energy(judged):
    rows = judged(relaxed("hole", BLENDE, -4.0), relaxed("sound", ROCK_SALT, -2.26))
    assert (rows["hole"]["ending"], rows["hole"]["value"]) == ("collapsed", None)
    assert rows["sound"]["rivals"] is None and rows["sound"]["p_stable"] > 0.8
    assert judged(relaxed("hole", BLENDE, -4.0))["hole"]["ending"] == "collapsed"


def test_only_the_same_structure_is_a_duplicate(judged):
    """All have one energy, and the second has the first's volume."""
    squeezed = bulk("KCl", "zincblende", 6.35)
    rows = judged(
        relaxed("a", ROCK_SALT, -2.26),
        relaxed("b", squeezed, -2.26),
        relaxed("c", bulk("KCl", "rocksalt", 6.37, cubic=True), -2.26),
    )
    assert [rows[id]["duplicate_of"] for id in "abc"] == [None, None, "a"]


def test_polymorphs_share_p_stable_and_leave_the_formulas_chance_whole(judged):
    first = relaxed("first", ROCK_SALT, -2.27, dft_energy=-2.26)
    others = [relaxed(id, a, -2.27, dft_energy=-2.261) for id, a in (("b", BLENDE), ("c", CAESIUM))]
    alone, together = judged(first)["first"], judged(first, *others)
    assert alone["p_stable"] == alone["p_formula_stable"] == pytest.approx(0.977, abs=1e-3)
    assert together["first"]["p_stable"] < 0.35
    assert sum(row["p_stable"] for row in together.values()) <= 1
    for row in together.values():
        assert row["p_formula_stable"] == pytest.approx(0.980, abs=1e-3)


def test_a_formula_loses_its_chance_to_other_formulas(judged):
    rich = bulk("KCl", "rocksalt", 6.3).repeat((2, 1, 1))
    sides = [rich[:-1], rich[1:]]
    rows = judged(
        relaxed("salt", ROCK_SALT, -2.0, dft_energy=-2.26),
        *(
            relaxed(formula, atoms, -2.0, dft_energy=-2.4, formula=formula)
            for formula, atoms in zip(("K2Cl", "KCl2"), sides, strict=True)
        ),
    )
    assert rows["salt"]["e_above_rivals"] == pytest.approx(0.14)
    assert rows["salt"]["p_formula_stable"] < 1e-6


def test_a_relative_hull_is_made_of_the_shortlist(judged):
    crystals = relaxed("low", ROCK_SALT, -2.26), relaxed("high", CAESIUM, -2.18)
    rows = judged(*crystals, sources=HullSources([], relative=True), hull=None)
    assert rows["low"]["e_above_hull"] == 0
    assert rows["high"]["e_above_hull"] == pytest.approx(
        rows["high"]["value"] - rows["low"]["value"]
    )
