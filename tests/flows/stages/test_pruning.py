import gzip
import hashlib
import resource
import shutil
import uuid
from pathlib import Path

import polars as pl
import pytest

from flows.stages.pruning import find_waste
from matformer.files import signed_path
from storage.disk.registry import training_files
from storage.remote.source import clear, filling
from tests.libraries import (
    column,
    files_under,
    newest_rows,
    screen,
    train,
    write_library,
)
from tests.processes import MATFORMER, run


def test_prune_shows_first_and_then_frees_only_what_is_unused(
    workspace, tmp_path, rows, gap_model, command
):
    gone = write_library(tmp_path / "gone.parquet", rows[100:130])
    library = write_library(tmp_path / "library.parquet", rows[:40])
    old = screen(workspace, gone, models=["jarvis-formation-energy", gap_model])
    Path(gone).unlink()
    in_service = train(workspace, write_library(tmp_path / "source.parquet", rows[200:300]))
    new = screen(workspace, library)
    signed_path(workspace.graphs, ".", ".partial").write_text("half")
    before, (_, predictions) = files_under(workspace.root), newest_rows(workspace)

    shown = command("prune", "--keep", 1)
    kinds = [row["kind"] for row in shown.table]
    assert kinds == [
        "run",
        "source",
        "model",
        "structures",
        "graphs",
        "scores",
        "copies",
        "leftovers",
    ]
    assert shown.table[0]["what"] == old.run_id and "Add --yes" in shown.err
    assert files_under(workspace.root) == before

    assert command("prune", "--keep", 1, "--yes").table == shown.table
    assert find_waste(workspace, 1) == []
    assert column(workspace, "SELECT run_id FROM runs") == [new.run_id]
    assert set(column(workspace, "SELECT model_id FROM models")) == {
        in_service.trained,
        new.settings.models[0].model_id,
    }
    assert screen(workspace, library).work.n_scores == 0
    assert newest_rows(workspace)[1] == predictions
    assert screen(workspace, library, precision="fast").work.n_graphs == 0


def test_without_its_graphs_a_library_is_still_not_scored_again(workspace, library, command):
    screen(workspace, library)
    assert "nothing to prune" in command("prune").err
    assert command("prune", "--graphs", "--yes").code == 0
    assert list(workspace.graphs.iterdir()) == []
    work = screen(workspace, library).work
    assert (work.n_graphs, work.n_scores) == (0, 0)


def test_prune_keeps_out_of_a_workspace_that_is_in_use(workspace, command):
    with workspace.in_use():
        refusal = command("prune", "--yes")
    assert refusal.code == 1 and "A run is using the workspace" in refusal.err


def test_a_users_files_in_the_workspace_outlive_a_run_and_a_prune(workspace, library, command):
    folders = "temporary", "temporary/tmpabcd1234", "graphs/figures", "scores/2025", "models/my-net"
    folders += "runs/mine", "results/paper", "structures", "calculations/read", "prototypes/a/b"
    own = [
        workspace.root / f / name
        for f in folders
        for name in ("data.parquet", ".a.partial", "x.txt")
    ]
    for path in own:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    for _ in range(2):
        screen(workspace, library)
    assert command("prune", "--keep", 1, "--yes").table[0]["kind"] == "run"
    assert [path.read_text() for path in own] == ["mine"] * len(own)


def test_files_whose_names_look_like_ours_outlive_runs_and_prunes(workspace, library, command):
    old = screen(workspace, library)
    md5, token = hashlib.md5(b"mine").hexdigest(), uuid.UUID(int=7, version=4).hex
    stores = {path.parent for path in workspace.root.rglob("*.parquet")}
    own = [folder / f"{md5}.parquet" for folder in stores]
    own += [
        workspace.root / name
        for name in (
            "photos/.backup-202612251300.partial",
            f".{token}.partial",
            f"graphs/.{token}{md5[:8]}.partial",
            f"temporary/scratch-{token}/notes.parquet",
            f"temporary/scratch-{token}{md5[:8]}/notes.parquet",
            "temporary/tmpabcd1234/table.parquet",
            f"results/paper-{md5[:16]}/{md5}.parquet",
            f"prototypes/{md5[:16]}/a/{md5}.parquet",
            f"calculations/read/{md5}.json",
            f"runs/20260101-000000-abcdef/rankings/{md5}.parquet",
        )
    ]
    for path in own:
        path.parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame({"crystal_key": ["mine"]}).write_parquet(path)
    (workspace.temporary / "tmpabcd1234").chmod(0o700)
    before = [path.read_bytes() for path in own]

    new = screen(workspace, library)
    pruned = command("prune", "--keep", 1, "--graphs", "--yes")
    assert pruned.code == 0 and pruned.table[0]["what"] == old.run_id
    assert "3 left alone may be yours" in pruned.err
    assert [path.read_bytes() for path in own] == before
    assert column(workspace, "SELECT run_id FROM runs") == [new.run_id]


def test_a_users_copies_and_links_are_kept(workspace, library, command, tmp_path):
    old = screen(workspace, library)
    [graphs], [source] = workspace.graphs.iterdir(), workspace.sources.iterdir()
    copies = [workspace.runs / "for-the-paper", workspace.graphs / "backup", tmp_path / "outside"]
    for original, copy in zip([old.folder(workspace), graphs, graphs], copies, strict=True):
        shutil.copytree(original, copy)
    (workspace.graphs / (16 * "a")).symlink_to(tmp_path / "outside")
    shutil.copy(source, workspace.sources / "backup.json")
    screen(workspace, library)
    Path(library).unlink()
    before = list(map(files_under, copies))
    assert command("prune", "--keep", 1, "--graphs", "--yes").code == 0
    assert list(map(files_under, copies)) == before
    assert [path.name for path in workspace.sources.iterdir()] == ["backup.json"]
    assert not old.folder(workspace).exists() and not graphs.exists()


def test_the_listed_paths_are_the_ones_that_go(workspace, library, command):
    for _ in range(2):
        screen(workspace, library)
    before = set(workspace.root.rglob("*.*"))
    listed = command("prune", "--keep", 1, "--graphs", "--paths").table
    assert set(workspace.root.rglob("*.*")) == before
    command("prune", "--keep", 1, "--graphs", "--yes")
    assert before - set(workspace.root.rglob("*.*")) == {Path(row["path"]) for row in listed}


@pytest.mark.parametrize("text", ['{"a": 1}', "[1]", "notes", '{"format_version": 7}'])
def test_a_users_json_blocks_nothing(workspace, library, command, text):
    for name in ("names/my", "sources/my", "runs/my/run", "runs/my", "models/my/card", "models/my"):
        (path := workspace.root / f"{name}.json").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    for folder in (workspace.names, workspace.sources):
        (folder / "folder.json").mkdir()
    screen(workspace, library)
    for asked in (["models", "--all"], ["prune", "--yes"], ["publish"], ["sql", "FROM runs"]):
        answer = command(*asked)
        assert answer.code == 0 and "Warning" not in answer.err, answer.err


def test_a_model_is_kept_while_the_record_of_its_name_is_damaged(workspace, library, command):
    outcome = train(workspace, library)
    [record] = workspace.names.iterdir()
    record.write_text(record.read_text()[:50])
    command("prune", "--yes")
    assert outcome.trained in [row["model_id"] for row in command("models", "--all").table]


def test_only_checkpoints_and_models_count_as_files_of_a_training(tmp_path, gap_model):
    ours, theirs = tmp_path / (16 * "a"), tmp_path / (16 * "b")
    shutil.copytree(gap_model, ours / "model")
    (theirs / "model").mkdir(parents=True)
    for name in ("checkpoint", "model/card.json", "model/weights.safetensors"):
        (theirs / name).write_text("mine")
    assert set(training_files(tmp_path)) == set((ours / "model").iterdir())


def test_clearing_downloads_keeps_a_users_files(tmp_path):
    page, own = (tmp_path / f"mp-page-{16 * c}-0+1000.json.gz" for c in "ab")
    page.write_bytes(gzip.compress(b'[{"material_id": "mp-1"}]'))
    own.write_bytes(gzip.compress(b"mine"))
    (backup := tmp_path / ".backup-202612251300.partial").write_text("mine")
    with filling(tmp_path):
        pass
    clear(tmp_path)
    assert set(tmp_path.iterdir()) == {own, backup}


@pytest.mark.slow
def test_prune_needs_no_room_on_the_disk(workspace, library):
    runs = [screen(workspace, library) for _ in range(2)]
    asked = "prune", "--keep", 1, "--yes", "--workspace", workspace.root
    run(*MATFORMER, *asked, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)))
    assert [each.folder(workspace).exists() for each in runs] == [False, True]
