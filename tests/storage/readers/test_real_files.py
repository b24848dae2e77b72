"""Files from databases and other programs, against their known content."""

import csv
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pyarrow.parquet as pq
import pytest

from matformer.crystal.checks import MIN_DISTANCE
from matformer.crystal.crystals import Crystals
from storage.readers.formats import find_in_text
from storage.readers.structures.stated_formula import count_units, parse_formula
from tests.conftest import SHARED
from tests.storage.readers.samples import read

EXPECTED = SHARED / "structures" / "expected.tsv"
ROWS = (
    list(csv.DictReader(EXPECTED.read_text().splitlines(), delimiter="\t"))
    if SHARED.is_dir()
    else [{}]
)
RATTLED = "extxyz/carbon_allotropes.xyz"  # some frames break the limit on distance


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.get("file"))
def test_file_comes_out_as_listed(shared, row):
    path = shared / "structures" / row["file"]
    outcome = read(path)
    if row["rejected_as"]:
        [rejection] = outcome.rejected
        assert not outcome.crystals
        assert rejection.reason in row["rejected_as"].split("|")
        assert rejection.message.startswith(path.name)
        return
    if row["file"] == RATTLED:
        crystals = [found.parse() for found in find_in_text("xyz", iter([path.read_text()]))]
    else:
        crystals = outcome.crystals
        assert not outcome.rejected
    assert len(crystals) == int(row["crystals"])
    assert count_units(crystals[0].numbers, parse_formula(row["formula"])) >= 1
    volume = Crystals.stack(crystals).volume_per_atom[0]
    assert volume == pytest.approx(float(row["volume_per_atom"]), rel=0.002)


def test_rattled_frames_are_rejected_only_for_real_overlaps(shared):
    path = shared / "structures" / RATTLED
    frames = ase.io.read(path, ":")
    closest = [np.sort(a.get_all_distances(mic=True), axis=None)[len(a)] for a in frames]
    kept = [f"{path.name}@{n}" for n, gap in enumerate(closest, 1) if gap >= MIN_DISTANCE]
    outcome = read(path)
    assert outcome.ids == kept
    assert outcome.reasons == ["overlapping_atoms"] * (len(frames) - len(kept))


@pytest.mark.parametrize("folder", ["cgcnn", "alignn"])
def test_folders_of_other_tools_need_no_converting(shared, folder):
    path = shared / "structures" / "tables" / folder
    listed = list(csv.reader((path / "id_prop.csv").read_text().splitlines()))
    outcome = read(path)
    assert outcome.rows == [{"id": name, "target": float(label)} for name, label in listed]
    assert not outcome.rejected


def test_table_of_cif_text(shared):
    path = shared / "structures" / "tables" / "mp20_head.csv"
    with path.open() as file:
        listed = list(csv.DictReader(file))
    outcome = read(path)
    assert outcome.ids == [row["material_id"] for row in listed]
    assert outcome.column("band_gap") == [float(row["band_gap"]) for row in listed]
    for crystal, row in zip(outcome.crystals, listed, strict=True):
        assert count_units(crystal.numbers, parse_formula(row["pretty_formula"])) >= 1


@pytest.mark.filterwarnings("ignore")
def test_symmetry_expands_as_in_pymatgen(shared, read_file):
    from pymatgen.core import Structure
    from pymatgen.io.cif import CifWriter

    crystals = Crystals.from_arrow(pq.read_table(shared / "data" / "jarvis_2021.parquet"))
    for index in range(0, len(crystals), 1400):
        text = str(CifWriter(Structure(*crystals[index]), symprec=0.01))
        expected = Structure.from_str(text, "cif")
        [found] = read_file("a.cif", text).crystals
        gaps = expected.lattice.get_all_distances(found.frac_coords, expected.frac_coords)
        assert len(found.numbers) == len(expected)
        assert gaps.min(axis=0).max() < 0.01
        assert found.numbers[gaps.argmin(axis=0)].tolist() == list(expected.atomic_numbers)


def test_minerals_agree_with_ase():
    paths = sorted((Path(ase.__file__).parent / "test/testdata/minerals").glob("*.cif"))
    if not paths:
        pytest.skip("this ASE ships no sample files")
    for path in paths:
        [crystal] = read(path).crystals
        assert sorted(crystal.numbers) == sorted(ase.io.read(path).numbers)


def test_one_file_needs_no_heavy_library(shared):
    script = """
import sys
from storage.readers import read_path
assert all(len(next(read_path(path)).table) for path in sys.argv[1:])
print(sorted({"pymatgen", "pandas", "torch", "polars"} & sys.modules.keys()))
"""
    paths = [shared / "structures" / name for name in ("cif/ATO.cif", "vasp/CONTCAR.NaCl.gz")]
    result = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr
