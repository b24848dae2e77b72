import csv
from pathlib import Path

import numpy as np
import pytest
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure
from typer.testing import CliRunner

import matformer
from flows.cli import app
from flows.stages.export import export_run
from matformer.errors import MatformerError
from storage.disk.runs import find_run
from storage.disk.workspace import Workspace
from tests.libraries import query, screen, write_library
from tests.own_samples import SALT
from tests.storage.readers.samples import read

IDS = ["../../up", "/etc/x", "=1+1", " @SUM(A1)", "a/b", "a\\b", "é" * 300, "007"]
# Left-handed and chiral, with the elements interleaved and one atom outside the cell.
LATTICE = np.array([[0.3, 4.1, 0.0], [3.9, 0.0, 0.2], [0.1, 0.4, 4.4]])
COORDS = np.array([[0.0, 0.0, 0.0], [0.5, 0.05, 0.1], [0.45, 0.5, 0.55], [0.1, 0.4, -0.5]])
NUMBERS = [12, 8, 12, 8]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    rows = [
        {
            "id": name,
            "lattice": (LATTICE * (1 + n / 200)).ravel().tolist(),
            "numbers": NUMBERS,
            "frac_coords": COORDS.ravel().tolist(),
        }
        for n, name in enumerate(IDS)
    ]
    workspace = Workspace(folder / "workspace")
    screen(workspace, write_library(folder / "library.parquet", rows))
    return workspace


def export(workspace, folder, *options):
    arguments = ["export", "--workspace", str(workspace.root), "-o", str(folder), *options]
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    with (folder / "index.csv").open(encoding="utf-8") as index:
        return list(csv.DictReader(index))


def test_limits_spread_the_export_over_formulas_and_systems(tmp_path):
    compositions = [[29, 29, 79, 79], [29, 79, 79, 79], [29, 29, 29, 79], [29, 29, 46, 46]]
    rows = [
        {
            "id": f"c{n:02}",
            "lattice": (np.eye(3) * (3.8 + n / 100)).ravel().tolist(),
            "numbers": compositions[n // 3],
            "frac_coords": [0, 0, 0, 0.5, 0.5, 0, 0.5, 0, 0.5, 0, 0.5, 0.5],
        }
        for n in range(12)
    ]
    workspace = Workspace(tmp_path / "workspace")
    screen(workspace, write_library(tmp_path / "library.parquet", rows), order_by="id")
    for number, (options, ranks) in enumerate(
        [
            ("--per-formula 1", [1, 4, 7, 10]),
            ("--per-formula 2 --top 5", [1, 2, 4, 5, 7]),
            ("--per-system 2", [1, 2, 10, 11]),
            ("--per-formula 1 --per-system 2", [1, 4, 10]),
        ]
    ):
        index = export(workspace, tmp_path / str(number), *options.split())
        assert [row["id"] for row in index] == [f"c{rank - 1:02}" for rank in ranks]
        assert sorted(path.name for path in (tmp_path / str(number)).glob("*.cif")) == [
            row["file"] for row in index
        ]


@pytest.mark.parametrize(("options", "advised"), [([], True), (["--per-formula", "5"], False)])
def test_an_export_of_polymorphs_says_how_to_spread_it(workspace, tmp_path, options, advised):
    arguments = ["export", "--workspace", str(workspace.root), "-o", str(tmp_path), *options]
    assert ("--per-formula 1" in CliRunner().invoke(app, arguments).output) == advised


@pytest.mark.parametrize("kind", ["cif", "poscar", "extxyz"])
def test_files_hold_the_ranked_crystals(workspace, tmp_path, kind):
    index = export(workspace, tmp_path / "out", "--format", kind, "--top", "3")
    ranked = query(workspace, "SELECT id, value FROM latest_rankings LIMIT 3")
    assert [(row["id"].lstrip("'"), float(row["value"])) for row in index] == ranked
    for row, (name, _) in zip(index, ranked, strict=True):
        [(lattice, numbers, coords)] = read(tmp_path / "out" / row["file"]).crystals
        given = LATTICE * (1 + IDS.index(name) / 200)
        if kind == "cif":  # which has the conventional cell
            ours = Structure(lattice, numbers, coords)
            assert StructureMatcher(1e-3, 1e-3, 0.1, scale=False).fit(
                ours, Structure(given, [12, 8, 12, 8], COORDS)
            )
            continue
        assert numbers.tolist() == [12, 12, 8, 8]
        assert np.linalg.det(lattice) > 0
        # The same atoms in the negated cell: the crystal itself, not its mirror image.
        assert lattice @ lattice.T == pytest.approx(given @ given.T, abs=1e-4)
        shifts = coords + COORDS[[0, 2, 1, 3]]
        assert shifts == pytest.approx(shifts.round(), abs=1e-6)


def test_no_id_escapes_the_folder_or_becomes_a_formula(workspace, tmp_path):
    index = export(workspace, tmp_path / "a" / "b" / "out")
    written = {path for path in tmp_path.rglob("*") if path.is_file()}
    names = [Path(row["file"]).name for row in index]
    assert written == {tmp_path / "a/b/out" / name for name in [*names, "index.csv"]}
    assert len(set(names)) == len(IDS)
    assert {row["id"] for row in index} - set(IDS) == {"'=1+1", "' @SUM(A1)"}


def test_a_folder_in_use_is_left_alone(workspace, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(MatformerError, match="new folder"):
        export_run(workspace, find_run(workspace), tmp_path, 5, "cif")
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_a_cif_states_its_symmetry(tmp_path):
    matformer.screen([SALT], min_ewt=0, workspace=tmp_path / "own")
    [row] = export(Workspace(tmp_path / "own"), tmp_path / "out")
    assert "Fm-3m" in (tmp_path / "out" / row["file"]).read_text() and row["space_group"] == "225"


def test_a_cif_can_have_the_screened_cell_in_p1(tmp_path):
    primitive = Structure(
        [[0, 2.8, 2.8], [2.8, 0, 2.8], [2.8, 2.8, 0]], ["Na", "Cl"], [[0] * 3, [0.5] * 3]
    )
    run = matformer.screen([primitive], min_ewt=0, workspace=tmp_path / "own")
    [row] = export(Workspace(tmp_path / "own"), tmp_path / "command", "--cif-cell", "screened")
    assert run.export(tmp_path / "python", cif_cell="screened") == tmp_path / "python/index.csv"
    run.export(tmp_path / "default")
    command, python, default = (
        tmp_path / n / row["file"] for n in ("command", "python", "default")
    )
    assert command.read_text() == python.read_text() and '"P 1"' in command.read_text()
    screened = Structure.from_file(command)
    assert screened.lattice.parameters == pytest.approx(primitive.lattice.parameters)
    assert (len(screened), len(Structure.from_file(default))) == (2, 8)
    for wrong in ({"cif_cell": "primitive"}, {"cif_cell": "screened", "format": "poscar"}):
        with pytest.raises(MatformerError, match="--cif-cell is"):
            run.export(tmp_path / "refused", **wrong)
