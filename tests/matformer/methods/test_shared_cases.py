"""The faults of checks and formulas in the reference data, through the command."""

import polars as pl
import pytest

from matformer.crystal.crystals import Crystals
from matformer.crystal.formulas import formulas


@pytest.fixture
def cases(shared, monkeypatch):
    monkeypatch.chdir(shared / "faults/checks-and-dft")


def test_sheets_meet_the_criterion_of_their_plane(cases, command):
    done = command("check", "sheet-MoS2.vasp", "sheet-WS2.vasp", "--check", "elasticity")
    assert [row["elastically_stable"].lower() for row in done.table] == ["true", "true"]
    for row in done.table:
        assert not row.get("elastic_bulk_modulus") and "vacuum" in row["elasticity_message"]


def test_deuterium_is_named_also_when_its_file_is_not_read_again(cases, command):
    first, again = (command("check", "LiD.cif", "--check", "phonons") for _ in range(2))
    assert "Deuterium: it is read as ordinary hydrogen" in first.err
    assert "deuterium" in again.err and again.table[0]["checked_with"] == "nequix-oam-pft"


def test_a_hull_without_the_working_ion_gives_no_window(cases, command):
    done = command("check", "TiO2.vasp", "--check", "window:Na", "--hull", "hull-li-ti-o.csv")
    [row] = done.table
    assert not row.get("window_low") and "no compound of Na" in row["window_message"]


def test_cyanide_is_not_oxidised(cases, command):
    done = command("check", "NaCN.vasp", "Na2ZnFeC6N6.vasp", "--check", "voltage:Na")
    salt, blue = done.table
    assert salt["voltage"] == "" and "anions is not counted" in salt["voltage_message"]
    assert blue["charged_formula"] == "NaZnFeC6N6"
    assert float(blue["capacity"]) == pytest.approx(83, abs=0.5)


def test_a_structure_type_in_a_hull_table_is_no_boride(cases, command):
    model = "--model", "mp-gga-formation-energy", "--min-ewt", 0
    done = command("screen", "NiAl.vasp", "--hull", "hull-type-label.csv", *model)
    assert done.code == 0, done.err
    [row] = command("sql", "SELECT hull_energy FROM latest_rankings").table
    assert float(row["hull_energy"]) == pytest.approx(-0.66)


@pytest.mark.parametrize(
    ("text", "formula"), [("Mg{OH}2", "MgH2O2"), ("α-Fe2O3", "Fe2O3"), ("CaC2 (C11a)", "CaC2")]
)
def test_generate_reads_a_formula_as_a_table_does(command, tmp_path, text, formula):
    done = command("generate", text, "--limit", 5, "-o", tmp_path / "out.parquet")
    assert done.code == 0, done.err
    made = Crystals.from_arrow(pl.read_parquet(tmp_path / "out.parquet").to_arrow())
    assert set(formulas(made)) == {formula}


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        (["generate", "Ti02"], "zero in place of the letter O"),
        (["generate", "--from", "SrTiO3.vasp", "--replace", "Sr=La:0.02"], "from 1/32 to 31/32"),
        (["generate", "--from", "SrTiO3.vasp", "--replace", "Sr=Ba:0.99"], "from 1/32 to 31/32"),
        (["search", "Li0.333Fe0.667O1.001"], "needs 2,001 atoms"),
        (["search", "SrTiO3", "--relax", 1_000_000], "at most 10,000 relaxations"),
    ],
)
def test_what_cannot_be_meant_or_done_is_refused(cases, command, tmp_path, arguments, why):
    done = command(*arguments, "-o", tmp_path / "out.parquet")
    assert done.code and why in done.err and not (tmp_path / "out.parquet").exists()
