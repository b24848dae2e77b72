"""`screen`, `relax`, `check` and `search` agree, since they share their stages and their judge."""

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from ase.build import bulk

import matformer
from flows.stages.rank.summary import expected_stable
from matformer.crystal.crystals import Crystals
from matformer.identity.similar import find_alike
from storage.disk.runs import find_run
from storage.intake.sources import SCALE_KEY
from tests.own_samples import PHASES, write_hull

POLYMORPHS = {
    "rock salt": bulk("MgO", "rocksalt", 4.3),
    "blende": bulk("MgO", "zincblende", 4.6),
    "caesium": bulk("MgO", "cesiumchloride", 2.66),
    "wurtzite": bulk("MgO", "wurtzite", 3.3, 5.1),
}
SMALL = {"relax": 6, "sift": 5, "max_atoms": 6}


@pytest.fixture
def hull(tmp_path):
    """It lacks MgO, and at its composition lies a little above it."""
    phases = {formula: energy for formula, energy in PHASES.items() if formula != "MgO"}
    return write_hull(tmp_path / "hull.csv", phases | {"Mg5O4": -3.0, "Mg4O5": -3.0})


def test_one_crystal_gets_one_energy_from_every_command(workspace, hull):
    crystal, usual = (
        {"x": bulk("BaSe", "rocksalt", 6.6)},
        {"hull": hull, "workspace": workspace.root},
    )
    usual["force_field"] = "sevennet-0"  # beside which the network counts for more
    run = matformer.screen(crystal, relax=1, min_ewt=0, **usual)
    [screened], [opinions] = run.rankings.to_dicts(), run.relaxations.to_dicts()
    assert abs(opinions["force_field_energy"] - screened["value"]) > 0.001  # or any would pass
    relaxed = matformer.relax(crystal, **usual)
    found = matformer.search("BaSe", **SMALL, **usual).filter(space_group=225).head(1)
    checked = matformer.check(crystal, "elasticity", **usual)
    for table in (relaxed, found, checked):
        assert table["formation_energy"].item() == pytest.approx(screened["value"], abs=5e-4)
    for table in (relaxed, found):
        assert table["e_above_hull"].item() == pytest.approx(screened["e_above_hull"], abs=5e-4)


def test_relax_keeps_a_row_for_each_input_and_names_the_duplicates(workspace):
    crystals = {"wide": bulk("MgO", "rocksalt", 4.4), **POLYMORPHS}
    table = matformer.relax(crystals, workspace=workspace.root)
    assert table["id"].to_list() == list(crystals) and "e_above_hull" not in table
    assert {*table.drop_nulls("duplicate_of").select("id", "duplicate_of").row(0)} == {
        "wide",
        "rock salt",
    }


def test_a_formulas_chance_holds_as_more_is_relaxed_and_there_is_one_count(workspace, hull):
    chances = []
    for n_relaxed in (1, 4):
        asked = {"relax": n_relaxed, "min_ewt": 0, "hull": hull, "workspace": workspace.root}
        done = matformer.screen(POLYMORPHS, **asked)
        relaxed = done.rankings.filter("relaxed")
        [chance] = relaxed["p_formula_stable"].unique()
        assert (done.rankings["p_stable"] <= done.rankings["p_formula_stable"]).all()
        expected = expected_stable(workspace, find_run(workspace))
        assert expected.n_among == len(relaxed) and expected.sentence in done.summary
        assert expected.n_stable == pytest.approx(relaxed["p_stable"].sum())
        chances.append(chance)
    assert 0.5 < chances[0] <= chances[1]


def test_a_search_keeps_structures_apart_that_only_share_an_energy(workspace):
    found = matformer.search("SiC", relax=12, sift=5, max_atoms=8, workspace=workspace.root)
    cells = Crystals.from_arrow(found.to_arrow())
    copies = find_alike(cells, found["formula"].to_list(), [None] * len(found))["copy_of"]
    assert copies.is_null().all() and found["n_found"].sum() <= 12
    # 2H and 4H differ in their stacking alone, within 4 meV/atom and at one volume.
    assert {4, 8} <= set(found.filter(space_group=186)["n_atoms"])


@pytest.mark.parametrize("scale", ["jarvis-optb88vdw", "mp-2018"])
def test_a_search_spends_its_budget_where_a_hull_of_another_scale_is_weak(
    workspace, tmp_path, scale
):
    def lithium_share(deep):
        table = pa.table({"formula": [deep], "formation_energy": [-3.5]})
        path = tmp_path / f"{deep}.parquet"
        pq.write_table(table.replace_schema_metadata({SCALE_KEY: scale}), path)
        found = matformer.search("Li-Al", hull=path, workspace=workspace.root, **SMALL)
        shares = pl.col("numbers").list.eval(pl.element() == 3).list.mean()
        assert set(found["judged_by"]) == {"network"}
        return found.filter(origin="prototype").select(shares.mean()).item()

    assert lithium_share("Li5Al") < 0.4 and lithium_share("LiAl5") > 0.6
