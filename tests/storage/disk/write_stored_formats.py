"""Write this version's test data: `python -m tests.storage.disk.write_stored_formats`.

Run it when a format's version rises. The folders of released versions never change.
"""

import gzip
import itertools
import json
import shutil
import tempfile
from pathlib import Path

from ase.build import bulk
from ase.data import atomic_numbers, covalent_radii

from matformer.crystal.crystals import crystal_from_structure
from storage.disk.records import FORMAT_VERSION
from storage.disk.workspace import Workspace
from tests.libraries import newest_rows, scaled, screen, train, write_library

STORED = Path(__file__).parent / "stored_formats"
MODEL = "tiny"


def salts():
    """Binary crystals with a made-up label, and one that is rejected."""
    rows = []
    kinds = {"rocksalt": 2.0, "cesiumchloride": 1.2, "zincblende": 2.3}  # cell edge over bond
    for metal, anion, kind in itertools.product(
        ["Li", "Na", "K", "Mg", "Ca"], ["O", "F", "S", "Cl"], kinds
    ):
        radii = [covalent_radii[atomic_numbers[symbol]] for symbol in (metal, anion)]
        crystal = crystal_from_structure(bulk(metal + anion, kind, a=kinds[kind] * sum(radii)))
        structure = {
            name: part.round(6).ravel().tolist() for name, part in crystal._asdict().items()
        }
        label = round(float(radii[1] - radii[0] - kinds[kind]), 4)
        rows.append({"id": f"{metal}{anion}-{kind}", **structure, "formation_energy": label})
    return [*rows, scaled(rows[0], 0.05, id="crushed")]


def write(folder):
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(Path(scratch) / "workspace")
        library = write_library(Path(scratch) / "salts.parquet", salts())
        train(workspace, library, "formation_energy", name=MODEL, epochs=10)
        screen(workspace, library, models=[MODEL])
        rankings, predictions = newest_rows(workspace)
        shutil.rmtree(folder, ignore_errors=True)
        left_out = shutil.ignore_patterns("locks", "temporary", "*.duckdb")
        shutil.copytree(workspace.root, folder / "stored", ignore=left_out)
        packed = gzip.compress(workspace.database.read_bytes(), mtime=0)  # it is mostly zeros
        (folder / "screening.duckdb.gz").write_bytes(packed)
    expected = {
        "ranked": [row[1] for row in rankings],
        "predictions": {row[0]: [*row[4:7], row[8]] for row in predictions},
    }
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write(STORED / f"version-{FORMAT_VERSION}")
