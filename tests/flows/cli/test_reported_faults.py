"""The cases of `faults/more`, which come from public bug reports, against what is right."""

import ase.io
import numpy as np
import polars as pl
import pytest

from tests.libraries import query
from tests.storage.readers.samples import read

RIGHT = {
    "cell-only.castep": "MgO",
    "atomic-numbers.cell": "MgO",
    **dict.fromkeys(
        ("arithmetic.cell", "difference.cell", "arithmetic.pwi", "difference.pwi"), "ZnO"
    ),
    **dict.fromkeys(("blanks.pwi", "end.pwi"), "LiF"),
    "spin.data": "FeCo",
    "dipole.data": "CsCl",
    "bismuth.data": "TlBi",
}
RIGHT_OR_REFUSED = {
    "spin-unnamed.data": ("FeCo", "style"),
    "nul-at-end/OUTCAR.gz": ("NaCl", "NUL"),
    "nul-inside/OUTCAR.gz": ("NaCl-step-3", "NUL"),
    "other-origin.cif": ("MgAl2O4", "origin"),
}
NO_ENERGY = {
    "dispersion": "dispersion",
    "stopped": "force",
    "learned": "ML_LMLFF",
    "learned-only": "ML_LMLFF",
    "positive": "398",
    "ibrion-7": "phonon run",
}


@pytest.fixture
def more(shared):
    return shared / "faults/more"


@pytest.fixture
def collect(command, more, shared, tmp_path):
    def run(name, elements=shared / "data/mp_2022_elements.parquet"):
        done = command(
            "collect",
            more / "runs" / name,
            "-o",
            tmp_path / f"{name}.parquet",
            "--elements",
            elements,
        )
        return done.table[0]["formation_energy"], done.err

    return run


@pytest.mark.parametrize("name", [*RIGHT, *RIGHT_OR_REFUSED])
def test_a_file_gives_its_crystal(command, more, name):
    right, cause = RIGHT_OR_REFUSED.get(name) or (RIGHT[name], None)
    done = command("predict", more / name, more / f"right/{right}.vasp")
    if cause and len(done.table) == 1:
        assert cause in done.err
        return
    ours, theirs = ([float(row[n]) for n in ("volume_per_atom", "value")] for row in done.table)
    assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize(("name", "cause"), NO_ENERGY.items())
def test_a_run_that_is_off_the_scale_has_no_energy(collect, name, cause):
    energy, told = collect(name)
    assert energy == "" and cause in told.partition("): ")[2]


def test_lasph_gets_a_warning_and_keeps_its_energy(collect):
    for name, is_warned in (("lasph-off", True), ("good", False)):
        energy, told = collect(name)
        assert (float(energy), "LASPH" in told) == (pytest.approx(-0.0176, abs=1e-4), is_warned)


@pytest.mark.parametrize("name", ["title.csv", "bars.csv", "decimal-comma.csv", "utf-16.tsv"])
def test_elements_are_read_as_a_hull_is(collect, more, name):
    assert float(collect("good", more / "elements" / name)[0]) == pytest.approx(-0.0266, abs=1e-4)


def test_hydrates_and_phase_marks_are_read_or_named(command, workspace, more):
    asked = "--hull", more / "hull/phases.csv", "--model", "mp-gga-formation-energy", "--min-ewt", 0
    told = command("screen", more / "hull/probes.vasp", *asked).err
    levels = dict(query(workspace, "SELECT formula, hull_energy FROM latest_rankings"))
    right = {"CuH10SO9": -1.1, "TiO2": -3.4, "LiCo2O4": -1.4}
    assert {name: levels[name] for name in right} == pytest.approx(right) and levels["TiBO2"] > -3
    assert all(name in told for name in ("CaSO4.2H2O", "LiMO2", "K2O"))


def test_a_pickle_is_named_and_never_opened(command, more):
    done = command("predict", more / "library")
    assert [row["formula"] for row in done.table] == ["CsCl"] and "graphs.pt" in done.err


def test_relaxing_keeps_the_atoms_that_a_file_fixes(command, more, tmp_path):
    assert command("relax", more / "selective.vasp", "-o", tmp_path / "out.parquet").code == 0
    given, [cell] = ase.io.read(more / "selective.vasp"), read(tmp_path / "out.parquet").crystals
    moves = np.abs(cell.frac_coords - given.get_scaled_positions()).max(axis=1)
    is_fixed = np.isin(given.numbers, (12, 19))
    assert moves[is_fixed].max() < 1e-6 < moves[~is_fixed].max()
    assert pl.read_parquet(tmp_path / "out.parquet")["ending"][0] == "converged"
