import resource
from pathlib import Path

from flows.stages.pruning import find_waste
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
    (workspace.graphs / f".{32 * 'a'}.partial").write_text("half")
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


def test_prune_needs_no_room_on_the_disk(workspace, library):
    runs = [screen(workspace, library) for _ in range(2)]
    asked = "prune", "--keep", 1, "--yes", "--workspace", workspace.root
    run(*MATFORMER, *asked, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)))
    assert [each.folder(workspace).exists() for each in runs] == [False, True]
