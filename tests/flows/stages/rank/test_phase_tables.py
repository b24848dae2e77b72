"""Hulls from tables of formulas, `known_formula`, and `evaluate --hull`."""

import json

import numpy as np
import polars as pl
import pytest
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st
from pymatgen.core import Composition

import matformer
from matformer.crystal.elements import NUMBERS
from matformer.crystal.written_formulas import parse_formula
from matformer.trained.catalogue import GGA_MODEL
from tests.libraries import query, scaled, screen, write_library

SALTS = {
    "NaCl": bulk("NaCl", "rocksalt", 5.64),
    "KCl": bulk("KCl", "rocksalt", 6.3),
    "NaN": bulk("NaN", "rocksalt", 4.9),
}
PAPER = """Table S2

Compound;Ef;note
Na₂Cl₂;−2,1;x
NaN;0,4;unstable
K0.25Cl0.75;-1.0;
Xx2;-1;
KF;n/a;
"""


def screened(workspace, hull, **options):
    return matformer.screen(
        SALTS, models=GGA_MODEL, hull=hull, min_ewt=0, workspace=workspace.root, **options
    )


def test_a_papers_table_is_a_hull_and_the_run_says_what_it_cannot_do(workspace, tmp_path, caplog):
    (table := tmp_path / "paper.csv").write_text(PAPER)
    run = screened(workspace, table, hull_column="Ef")
    found = run.rankings.sort("id").select("id", "hull_energy", "known", "known_formula").rows()
    assert found == [
        ("KCl", pytest.approx(-2 / 3), False, False),
        ("NaCl", pytest.approx(-2.1), False, True),
        ("NaN", 0, False, True),
    ]
    assert "known structures cannot be recognised" in repr(run) and run.report
    assert "2 rows of" in caplog.text and "'Xx2' is not a formula" in caplog.text
    new = screened(workspace, table, hull_column="Ef", where="not known_formula")
    assert new.rankings["id"].to_list() == ["KCl"]


def test_total_energies_in_a_table_are_refused(workspace, tmp_path):
    (table := tmp_path / "totals.csv").write_text("formula,e_form\nNa,-1.3\nCl2,-1.8\nNaCl,-3.4\n")
    with pytest.raises(matformer.MatformerError, match="looks like total energies"):
        screened(workspace, table)


def test_a_polymorph_has_a_known_formula_and_the_librarys_own_hull_knows_none(
    workspace, tmp_path, rows
):
    known = write_library(tmp_path / "known.parquet", rows[:1])
    library = write_library(
        tmp_path / "new.parquet", [scaled(rows[0], 1.01, id="a"), rows[1] | {"id": "b"}], []
    )
    asked = "SELECT known, known_formula FROM latest_rankings ORDER BY id"
    screen(workspace, library, hull=[known, "self"])
    assert query(workspace, asked) == [(False, True), (False, False)]
    screen(workspace, library)
    assert query(workspace, asked) == [(None, None)] * 2


@given(
    st.dictionaries(
        st.sampled_from(["Na", "N", "O", "Co", "C", "H"]), st.integers(1, 40), min_size=1
    )
)
def test_a_formula_is_the_same_however_pymatgen_writes_it(counts):
    written, divisor = Composition(counts), np.gcd.reduce(list(counts.values()))
    reduced = {NUMBERS[symbol]: n // divisor for symbol, n in counts.items()}
    for text in (
        written.formula,
        written.reduced_formula,
        written.to_unicode_string(),
        (written / 8).formula,
    ):
        assert parse_formula(text) == reduced


@pytest.mark.slow
def test_evaluate_measures_stability_as_a_ranking_shows_it(command, workspace, shared, tmp_path):
    hull, source = shared / "data/mp_2022_hull.parquet", tmp_path / "wbm.parquet"
    labelled = (
        pl.read_parquet(shared / "data/wbm_2022.parquet")
        .filter(split="val")
        .head(300)
        .drop("split")
    )
    labelled.write_parquet(source)
    run = matformer.screen(source, models=GGA_MODEL, hull=hull, min_ewt=0, workspace=workspace.root)
    rows = run.rankings.join(labelled.select("id", true="formation_energy_per_atom"), on="id")
    # A ranking also counts rivals and the strict distance, which are no errors of the model.
    rows = rows.filter(
        pl.col("rivals").is_null(), pl.col("e_above_hull_strict") <= pl.col("e_above_hull")
    ).drop_nulls("p_stable")
    labelled.join(rows, on="id", how="semi").write_parquet(source)
    figures = json.loads(command("evaluate", GGA_MODEL, source, "--hull", hull, "--json").out)
    stable, chosen = rows["true"] <= rows["hull_energy"], rows["e_above_hull"] <= 0
    precision, recall = stable.filter(chosen).mean(), chosen.filter(stable).mean()
    assert figures["n_stable"] == stable.sum() and figures["precision"] == pytest.approx(precision)
    assert figures["f1"] == pytest.approx(2 / (1 / precision + 1 / recall))
    assert figures["gain_over_chance"] == pytest.approx(precision / stable.mean())
    assert figures["sum_p_stable"] == pytest.approx(rows["p_stable"].sum(), abs=0.01)
    top = rows.with_columns(stable=stable).sort("rank").head(len(rows) // 10)
    assert figures["p_stable_gap_top_tenth"] == pytest.approx(
        top["p_stable"].mean() - top["stable"].mean(), abs=1e-3
    )
    assert (
        "on the energy scale"
        in command("evaluate", "jarvis-formation-energy", source, "--hull", "mp-gga").err
    )
