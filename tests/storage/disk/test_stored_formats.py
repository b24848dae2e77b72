"""Workspaces and models that earlier versions wrote must open, and give the same numbers."""

import gzip
import json
import shutil

import numpy as np
import pytest

import matformer
from storage.disk.records import FORMAT_VERSION
from tests.libraries import column, query, screen, train, write_library
from tests.storage.disk.write_stored_formats import MODEL, STORED, salts

NUMBERS = ("value", "lower", "upper", "p_within")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def expected(request, workspace):
    """Unpacks that version's workspace."""
    folder = STORED / f"version-{request.param}"
    shutil.copytree(folder / "stored", workspace.root)
    workspace.database.write_bytes(gzip.decompress((folder / "screening.duckdb.gz").read_bytes()))
    return json.loads((folder / "expected.json").read_text())


@pytest.fixture
def library(tmp_path):
    return write_library(tmp_path / "salts.parquet", salts())


def assert_same_numbers(found, expected):
    assert found.keys() == expected["predictions"].keys()
    stored = [expected["predictions"][name] for name in found]
    np.testing.assert_allclose(list(found.values()), stored, atol=1e-4)


@pytest.mark.parametrize("lost", [None, "scores"])
def test_an_old_workspace_takes_a_new_run_and_reuses_its_work(workspace, expected, library, lost):
    if lost:
        shutil.rmtree(workspace.root / lost)
    run = screen(workspace, library, models=[MODEL])
    assert (run.work.n_graphs, run.work.n_scores) == (0, 60 if lost else 0)
    assert column(workspace, "SELECT count(*) FROM runs JOIN rejected USING (run_id)") == [2]
    rows = query(
        workspace, f"SELECT id, {', '.join(NUMBERS)} FROM predictions WHERE run_id = '{run.run_id}'"
    )
    assert_same_numbers({row[0]: row[1:] for row in rows}, expected)


def test_an_old_run_is_read_from_its_parquet(workspace, expected, command):
    workspace.database.unlink()
    ranked = command("sql", "SELECT id FROM latest_rankings").table
    assert [row["id"] for row in ranked] == expected["ranked"] != []


def test_an_old_database_answers_for_the_new_tables_and_keeps_its_rows(
    workspace, expected, command
):
    asked = """
        SELECT id, relaxed, known_formula
        FROM latest_rankings ANTI JOIN relaxations USING (id) ORDER BY rank
    """
    rows = [(id, False, None) for id in expected["ranked"]]
    assert matformer.sql(asked, workspace=workspace.root).rows() == rows
    assert command("publish").code == 0
    assert query(workspace, asked) == rows


def test_an_old_model_folder_predicts_the_same_and_stays_in_service(
    workspace, expected, library, command
):
    [folder] = workspace.models.iterdir()
    table = command("predict", library, "--model", folder).table
    assert_same_numbers({row["id"]: [float(row[n]) for n in NUMBERS] for row in table}, expected)
    again = train(workspace, library, "formation_energy", name=MODEL, epochs=10, retrain_share=0.05)
    assert again.status == "reused"
