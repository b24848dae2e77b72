import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import duckdb
import pytest

from storage.disk import engine
from storage.disk.records import FORMAT_VERSION
from storage.disk.workspace import Workspace
from storage.published.database import publish
from tests.libraries import (
    column,
    newest_rows,
    query,
    screen,
    spoil,
    write_library,
)
from tests.processes import ROOT, started

NOTEBOOK = """
import sys, duckdb
connection = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "read")
for line in sys.stdin:
    print(connection.execute(line).fetchall(), flush=True)
connection.close()
"""
PROMISED = {
    "runs": "run_id started_at finished_at library n_candidates n_rejected n_ranked settings",
    "models": "model_id name property unit source mae ewt",
    "candidates": "run_id id formula elements chemsys n_atoms volume_per_atom lattice numbers "
    "frac_coords",
    "predictions": "run_id id model_id property unit value lower upper threshold p_within "
    "in_domain seen_in_training label",
    "rankings": "run_id rank id formula value p_within e_above_hull p_stable formation_energy",
    "rejected": "run_id id reason message",
    "latest_rankings": "run_id rank id formula value p_within e_above_hull p_stable",
}


@contextmanager
def notebook(workspace, mode):
    """Another process with the database open. Yields a function that runs SQL there."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(sys.executable, "-c", NOTEBOOK, workspace.database, mode, **pipes) as process:

        def ask(sql):
            print(sql, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        ask("SELECT 1")
        ask.process = process
        yield ask
        if process.poll() is None:
            process.stdin.close()
            process.wait()


@pytest.fixture(scope="module")
def library(tmp_path_factory, rows):
    return write_library(tmp_path_factory.mktemp("library") / "library.parquet", rows[:60])


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, library):
    screen(workspace := Workspace(tmp_path_factory.mktemp("first")), library)
    return workspace


@pytest.fixture
def screened(workspace, first_run):
    """The workspace has one published run of the library."""
    shutil.copytree(first_run.root, workspace.root)


def change(workspace, sql):
    with duckdb.connect(workspace.database) as connection:
        connection.execute(sql)


def n_runs(workspace):
    return column(workspace, "SELECT count(*) FROM runs")[0]


def test_every_promised_column_is_there_with_a_comment(workspace, library, column_comments):
    screen(workspace, library)
    found = query(
        workspace,
        "SELECT table_name, column_name, comment FROM duckdb_columns() WHERE NOT internal",
    )
    promised = {(table, name) for table, names in PROMISED.items() for name in names.split()}
    assert promised <= {(table, name) for table, name, _ in found}
    assert all(comment for _, _, comment in found)


def test_the_file_is_in_the_format_of_duckdb_1(screened, workspace, library):
    screen(workspace, library)
    assert int.from_bytes(workspace.database.read_bytes()[12:20], "little") == 64


def test_a_reader_keeps_its_view_and_does_not_hold_up_a_run(screened, workspace, library):
    with notebook(workspace, "read") as ask:
        screen(workspace, library)
        assert n_runs(workspace) == 2
        assert ask("SELECT count(DISTINCT run_id) FROM predictions") == "[(1,)]"


def test_what_users_made_survives_publishing(screened, workspace, library):
    change(
        workspace,
        """
        CREATE TABLE picks (id TEXT PRIMARY KEY, why TEXT);
        INSERT INTO picks VALUES ('a', 'because');
        CREATE SCHEMA mine;
        CREATE VIEW mine.best AS SELECT run_id FROM latest_rankings LIMIT 1;
        CREATE MACRO mev(x) AS 1000 * x;
        """,
    )
    run = screen(workspace, library)
    assert query(workspace, "SELECT *, mev(2) FROM picks, mine.best") == [
        ("a", "because", run.run_id, 2000)
    ]


@pytest.mark.parametrize("writes_first", [True, False])
def test_a_writer_delays_publishing_and_loses_nothing(
    screened, workspace, library, command, writes_first
):
    with notebook(workspace, "write") as ask:
        if writes_first:
            ask("CREATE TABLE early AS SELECT 1")
        run = screen(workspace, library)
        ask("CREATE TABLE late AS SELECT 2")
        refusal = command("publish")
        assert refusal.code == 1 and "Once it is closed, run `matformer publish" in refusal.err
        seen = command("sql", "SELECT DISTINCT run_id FROM latest_rankings")
        assert seen.table == [{"run_id": run.run_id}]
    assert n_runs(workspace) == 1
    assert command("publish").code == 0
    assert n_runs(workspace) == 2
    assert column(workspace, "FROM late") == [2]


def test_a_writer_in_the_same_process_delays_publishing_too(screened, workspace, library):
    with duckdb.connect(workspace.database) as connection:
        assert not publish(workspace)
        connection.execute("CREATE TABLE late AS SELECT 2")
    assert publish(workspace)
    assert column(workspace, "FROM late") == [2]


def test_the_writes_of_a_crashed_notebook_are_saved(screened, workspace, library):
    with notebook(workspace, "write") as ask:
        ask("CREATE TABLE picks AS SELECT 7")
        ask.process.kill()
        ask.process.wait()
    assert workspace.database.with_suffix(".duckdb.wal").exists()
    screen(workspace, library)
    assert (n_runs(workspace), column(workspace, "FROM picks")) == (2, [7])


def test_the_file_holds_the_newest_runs_and_sql_reaches_them_all(
    workspace, tmp_path, rows, library, command
):
    noted = write_library(tmp_path / "noted.parquet", [row | {"note": 1} for row in rows[:5]])
    runs = [screen(workspace, noted)]
    change(workspace, "CREATE TABLE picks AS SELECT 7 AS pick")
    assert command("publish", "--keep", 2).code == 0
    runs += [screen(workspace, library), screen(workspace, library)]

    for table in ("runs", "candidates", "predictions", "rankings"):
        held = column(workspace, f"SELECT DISTINCT run_id FROM {table}")
        assert set(held) == {run.run_id for run in runs[1:]}
    assert "note" not in column(workspace, "SELECT column_name FROM (DESCRIBE candidates)")
    answer = command(
        "sql",
        "SELECT count(*) AS n, count(note) AS notes, min(pick) AS pick FROM runs "
        "JOIN candidates USING (run_id) JOIN predictions USING (run_id, id), picks",
    )
    assert answer.table == [{"n": "125", "notes": "5", "pick": "7"}]


def test_a_column_may_have_another_type_in_each_run(workspace, tmp_path, rows):
    for n, value in enumerate([1, 2.5, "three", [4]]):
        screen(workspace, write_library(tmp_path / f"{n}.parquet", [rows[0] | {"note": value}]))
    assert column(workspace, "SELECT note FROM candidates") == ["1.0", "2.5", "three", "[4]"]


@pytest.mark.parametrize("harm", ["deleted", "garbage", "truncated", "dropped table"])
def test_the_database_is_made_again_from_parquet(screened, workspace, library, harm):
    before = newest_rows(workspace)
    if harm == "deleted":
        workspace.database.unlink()
    elif harm == "dropped table":
        change(workspace, "DROP TABLE predictions; ALTER TABLE rankings DROP COLUMN value")
    else:
        content = (
            b"garbage" * 9999 if harm == "garbage" else workspace.database.read_bytes()[:20000]
        )
        workspace.database.write_bytes(content)
    assert publish(workspace)
    assert newest_rows(workspace) == before
    assert len(list(workspace.root.glob("damaged-*"))) == (harm in ("garbage", "truncated"))


def test_a_published_run_outlives_damage_to_its_shards(workspace, library, command):
    first = screen(workspace, library)
    [predictions] = first.files(workspace)["predictions"]
    spoil(predictions)
    first.files(workspace)["rankings"][0].write_bytes(b"")
    screen(workspace, library)
    assert column(workspace, "SELECT count(*) FROM predictions") == [120]

    workspace.database.unlink()
    publish(workspace)
    assert n_runs(workspace) == 1
    answer = command("sql", "SELECT count(DISTINCT run_id) AS n FROM rankings")
    assert answer.table == [{"n": "1"}] and first.run_id in answer.err


def test_publishing_takes_more_memory_when_the_usual_is_too_little(
    screened, workspace, library, monkeypatch
):
    workspace.database.unlink()
    monkeypatch.setenv(engine.MEMORY_VARIABLE, "1MiB")
    with pytest.raises(engine.OutOfMemory, match=engine.MEMORY_VARIABLE):
        publish(workspace)
    monkeypatch.delenv(engine.MEMORY_VARIABLE)
    monkeypatch.setattr(engine, "MEGABYTES_BASE", 1)
    monkeypatch.setattr(engine, "MEGABYTES_PER_THREAD", 0)
    assert publish(workspace) and n_runs(workspace) == 1


def test_a_workspace_can_be_moved(screened, workspace, library, tmp_path, monkeypatch):
    before = newest_rows(workspace)
    moved = Workspace(shutil.move(workspace.root, tmp_path / "moved"))
    monkeypatch.chdir("/")
    assert newest_rows(moved) == before
    moved.database.unlink()
    assert screen(moved, library).work.n_scores == 0
    assert (n_runs(moved), newest_rows(moved)) == (2, before)


@pytest.mark.parametrize("record", ["workspace.json", "runs/*/run.json"])
def test_a_newer_format_is_refused(screened, workspace, library, command, record):
    [path] = workspace.root.glob(record)
    path.write_text(f'{{"format_version": {FORMAT_VERSION + 1}}}')
    refusal = command("sql", "FROM runs")
    assert refusal.code == 1 and "Upgrade matformer" in refusal.err


def test_the_queries_in_the_manual_give_rows(workspace, tmp_path, rows, gap_model, command):
    crushed = rows[0] | {"id": "crushed", "lattice": [0.2, 0, 0, 0, 0.2, 0, 0, 0, 0.2]}
    for n_rows in (40, 80):
        library = write_library(tmp_path / "library.parquet", [*rows[:n_rows], crushed])
        screen(workspace, library, models=["jarvis-formation-energy", gap_model])
    queries = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/sql.md").read_text(), re.S)
    assert len(queries) >= 6
    for sql in queries:
        assert len(command("sql", sql).table) == len(query(workspace, sql)) > 0, sql
