"""Files that are easy to misread, and real outputs of VASP, against what they hold."""

import csv
import gzip
import io

import ase.io
import numpy as np
import pytest

from matformer.crystal.crystals import Crystals
from storage.readers.structures.stated_formula import count_units, parse_formula
from tests.conftest import SHARED
from tests.storage.readers.samples import read

EXPECTED = SHARED / "faults" / "expected.tsv"
LISTED = EXPECTED.read_text().splitlines() if EXPECTED.is_file() else []
ROWS = [row for row in csv.DictReader(LISTED, delimiter="\t") if row["rejections"]] or [{}]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.get("file"))
def test_file_comes_out_as_listed(shared, row):
    outcome = read(shared / "faults" / row["file"])
    assert len(outcome.rejected) == int(row["rejections"])
    for crystal, formula in zip(outcome.crystals, row["crystals"].split(), strict=True):
        assert count_units(crystal.numbers, parse_formula(formula)) == 1
    volumes = list(map(float, row["volume_per_atom"].split()))
    assert Crystals.stack(outcome.crystals).volume_per_atom == pytest.approx(volumes, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "gaps"),
    [("parallel-lists.json", [1.5, 0.25, 0.75]), ("numbers-as-text.json", [9.5, 10.25, -1])],
)
def test_labels_are_numbers(shared, name, gaps):
    assert read(shared / "faults" / name).column("band_gap") == gaps


@pytest.mark.parametrize("folder", ["Li", "charged", "r2scan", "killed"])
def test_vasprun_agrees_with_ase(shared, caplog, folder):
    path = shared / "vasp" / folder / "vasprun.xml.gz"
    atoms = ase.io.read(io.BytesIO(gzip.decompress(path.read_bytes())), format="vasp-xml")
    [crystal] = read(path).crystals
    assert crystal.numbers.tolist() == atoms.numbers.tolist()
    np.testing.assert_allclose(crystal.lattice, atoms.cell[:], atol=1e-6)
    np.testing.assert_allclose(crystal.frac_coords @ crystal.lattice, atoms.positions, atol=1e-6)
    assert ("did not finish" in caplog.text) == (folder == "killed")


def test_each_calculation_is_one_crystal(shared):
    outcome = read(shared / "vasp")
    folders = sorted(path.name for path in (shared / "vasp").iterdir() if path.is_dir())
    assert ([name.partition("/")[0] for name in outcome.ids], outcome.rejected) == (folders, [])
    at = folders.index("outcar-only")
    assert outcome.formulas[at] == "Si8"
    assert Crystals.stack(outcome.crystals).volume_per_atom[at] == pytest.approx(20.444, abs=1e-3)
