import json
import re
import shutil
import sys

import numpy as np
import polars as pl
import pytest
from ase.build import bulk
from ase.symbols import symbols2numbers

from matformer.crystal.crystals import Crystal, crystal_from_structure
from matformer.errors import MatformerError
from matformer.espresso import files
from matformer.espresso.installation import (
    find_command,
    find_potentials,
    is_parallel,
    potentials_if_any,
)
from matformer.espresso.settings import Settings
from matformer.relaxation.symmetries import primitive_with_symmetries
from tests.matformer.espresso.stand_in import write_potential, write_table

USUAL = Settings()


def of_formula(numbers):
    return Crystal(np.eye(3), np.array(numbers), np.zeros((len(numbers), 3)))


def stated(atoms, name, settings=USUAL):
    cell = crystal_from_structure(atoms)
    text = files.input_text(cell, settings, settings.cutoffs(cell.numbers))
    return [float(each) for each in re.findall(rf"{name}\S* = (\S+)", text)]


@pytest.fixture
def folder(replay, tmp_path, monkeypatch):
    monkeypatch.setenv("MATFORMER_PSEUDO", str(tmp_path / "own"))
    return tmp_path / "own"


def test_the_defaults_are_an_experts():
    assert USUAL.cutoffs([3, 8, 26]) == (90, 1080) and USUAL.cutoffs([47, 13]) == (50, 240)
    assert Settings(ecutwfc=30).cutoffs([26, 13]) == (30, 360)
    tin, symmetries = primitive_with_symmetries(
        crystal_from_structure(bulk("In", "bct", 3.25, c=4.95))
    )
    assert len(set(USUAL.k_grid(tin.lattice, symmetries.rotations))) == 1
    assert stated(bulk("Fe"), "nspin") == [2] and stated(bulk("Al"), "nspin") == []
    assert stated(bulk("Al"), "nspin", Settings(spin="on")) == [2]
    assert stated(bulk("Fe"), "nspin", Settings(spin="off")) == []
    for wrong in ("smearing=cold' /", "outdir=/", "ecutwfc=nan", "k_spacing"):
        with pytest.raises(MatformerError, match="The DFT setting"):
            Settings.parsed([wrong])


@pytest.mark.parametrize(
    ("atoms", "n_electrons", "moment"),
    [
        (bulk("MnS", "wurtzite", a=3.99, c=6.44), 42, 10),
        (bulk("Gd", "hcp", a=3.6, c=5.8), 36, 15.3),
        (bulk("MnS", "rocksalt", 5.2, cubic=True), 84, 20),
    ],
)
def test_a_strong_magnet_has_empty_bands_above_its_majority_spin(atoms, n_electrons, moment):
    [n_bands] = stated(atoms, "nbnd")
    assert 4 <= n_bands - (n_electrons + moment) / 2 <= 10


@pytest.mark.parametrize(
    "formula",
    ["Fe", "O2", "KO2", "VAu4", "ZrZn2", "Pd", "UN", "CaN", "CuO", "LaTiO3", "GdN", "RbC"],
)
def test_what_may_be_magnetic_gets_spin(formula):
    assert USUAL.magnetic(of_formula(symbols2numbers(formula)))


@pytest.mark.parametrize(
    "formula", ["Al", "Si", "N2", "LiAl", "NaCl", "SrTiO3", "Cu2O", "GaAs", "CaCO3", "CuZn"]
)
def test_closed_shells_and_simple_metals_get_none(formula):
    assert not USUAL.magnetic(of_formula(symbols2numbers(formula)))


def test_spin_misses_under_two_in_a_hundred_of_jarvis_magnets(shared):
    moments = pl.scan_parquet(shared / "data/jarvis_2021_properties.parquet")
    magnets = moments.filter(pl.col("magmom_oszicar").abs() > 0.1)
    cells = pl.scan_parquet(shared / "data/jarvis_2021.parquet").join(magnets, on="id", how="semi")
    formulas = cells.select("numbers").collect()["numbers"].to_list()
    assert len(formulas) > 10_000
    assert np.mean([not USUAL.magnetic(of_formula(each)) for each in formulas]) < 0.02


@pytest.mark.parametrize("functional", ["PZ", "SLA PZ NOGX NOGC", "PBESOL", " SLA PW PSX PSC"])
def test_potentials_of_another_functional_are_refused(folder, functional):
    write_potential(folder, "Al", functional)
    for find in (find_potentials, potentials_if_any):
        with pytest.raises(MatformerError, match=f"functional {functional.strip()}"):
            find()


def test_headers_of_the_first_upf_format_are_read(folder):
    header = "<PP_HEADER>\n  Al   Element\n   US   Ultrasoft\n {} Exchange-Correlation functional\n"
    header += "   11.000   Z valence\n  120.0  600.0 Suggested cutoff for wfc and rho\n"
    write_potential(folder, "Al").write_text(header.format("SLA  PW   PBE  PBE     PBE"))
    assert find_potentials()[13][2:5] == (11, (120, 960), False)
    (folder / "li_lda.upf").write_text(header.format("SLA  PZ   NOGX NOGC    PZ"))
    with pytest.raises(MatformerError, match="LDA"):
        find_potentials()


def test_the_cutoffs_follow_the_potentials(folder):
    paths = [write_potential(folder, "Al"), write_potential(folder, "S", more='pseudo_type="NC"')]
    assert USUAL.cutoffs([13], find_potentials()) == (100, 800)
    assert USUAL.cutoffs([16], find_potentials()) == (100, 400)
    write_table(paths, 90, 720)
    (folder / "notes.json").write_text("[1, 2]")
    assert USUAL.cutoffs([13, 16], find_potentials()) == (90, 720)
    write_potential(folder, "Al", more='author="another file of the same name"')
    assert not find_potentials()[13].is_listed
    older = {"Al": {"filename": paths[0].name, "cutoff": 55, "dual": 8}}
    (folder / "older.json").write_text(json.dumps(older))
    assert USUAL.cutoffs([13], find_potentials()) == (55, 440)
    (folder / "cut.json").write_text('{"Al": {"cutoff_wfc"')
    with pytest.raises(MatformerError, match="table of cutoffs"):
        find_potentials()


def test_a_folder_of_potentials_with_mistakes_says_which(folder):
    with pytest.raises(MatformerError, match="has no potentials"):
        potentials_if_any()
    path = write_potential(folder, "Al")
    shutil.copy(path, folder / "readme.upf")
    assert list(find_potentials()) == [13]
    for name, cause in (("al_2.upf", "for the same element"), ("Li.upf", "is a potential for Al")):
        shutil.copy(path, folder / name)
        with pytest.raises(MatformerError, match=cause):
            find_potentials()
        (folder / name).unlink()


def test_inputs_can_be_written_on_a_machine_without_potentials(replay, monkeypatch):
    monkeypatch.delenv("MATFORMER_PSEUDO")
    assert potentials_if_any() == {}
    shutil.copytree(replay.potentials, replay.folder.parent / "share/sssp/efficiency")
    assert potentials_if_any()[25].n_electrons == 15
    monkeypatch.setenv("MATFORMER_PW", "'unclosed")
    assert potentials_if_any() == {}
    with pytest.raises(MatformerError, match="is not a valid command"):
        find_command()


@pytest.mark.parametrize(
    ("words", "is_spread"),
    [("pw.x -nk 1", False), ("nice pw.x", False), ("ibrun pw.x", True), (sys.executable, True)],
)
def test_launchers_and_wrappers_get_one_calculation_at_a_time(
    replay, monkeypatch, words, is_spread
):
    shutil.copy(replay.program, replay.folder / "ibrun")
    monkeypatch.setenv("PATH", str(replay.folder), prepend=":")
    monkeypatch.setenv("MATFORMER_PW", words)
    assert is_parallel() == is_spread
