"""Publishing runs to DuckDB: a copy of the file is brought up to date and swapped in.

So readers are never in the way and never see half a run, and what users made in the file stays.
"""

from __future__ import annotations

import fcntl
import logging
import shlex
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import psutil

from matformer.files import write_whole
from storage.engine import column_types, connect, identifier, literal
from storage.runs import Run, list_runs
from storage.table_rows import latest_rows, models_rows, run_rows, runs_rows, union
from storage.tables import LATEST, LATEST_COMMENT, RUN_TABLES, TABLES
from storage.workspace import Workspace

if TYPE_CHECKING:
    from storage.engine import Connection

log = logging.getLogger(__name__)

# Old clients read this format. Small row groups bound the memory that inserting structures takes.
_ATTACH_OPTIONS = "TYPE duckdb, STORAGE_VERSION 'v1.0.0', ROW_GROUP_SIZE 16384"


class _HeldForWriting(Exception):
    """Someone has the database open read-write. A swap would lose whatever they write next."""


def publish(workspace: Workspace) -> bool:
    """Bring the database up to date with the newest runs. False if that has to wait."""
    with workspace.in_use(), workspace.lock("database", "publishing"):
        runs = list_runs(workspace)[-workspace.settings().published_runs :]
        try:
            with _without_writers(workspace) as current, workspace.scratch() as scratch:
                draft = scratch / "published.duckdb"
                if current:
                    with draft.open("wb") as copy:
                        shutil.copyfileobj(current, copy, 1 << 22)
                    shutil.copymode(workspace.database, draft)
                _update(workspace, draft, runs)
                with write_whole(workspace.database) as partial:
                    draft.rename(partial)
        except _HeldForWriting:
            return False
    return True


def how_to_publish(workspace: Workspace) -> str:
    return (
        f"Not published yet: {workspace.database} is open for writing. Once it is closed, run "
        f"`matformer publish --workspace {shlex.quote(str(workspace.root))}`. "
        "`matformer sql` already sees every run."
    )


def published_ids(connection: Connection, catalog: str) -> set[str]:
    import duckdb

    try:
        return {
            row[0] for row in connection.execute(f"SELECT run_id FROM {catalog}.runs").fetchall()
        }
    except (duckdb.CatalogException, duckdb.BinderException):
        return set()


@contextmanager
def _without_writers(workspace: Workspace) -> Iterator[BinaryIO | None]:
    """The database, under the lock that DuckDB's readers take, which keeps writers out."""
    path = workspace.database
    journal = path.with_name(f"{path.name}.wal")
    if not path.exists():
        journal.unlink(missing_ok=True)  # of a file that is gone; it would spoil the new one
        yield None
        return
    # Locks do not bind their own process, such as a notebook that calls the flow.
    for file in psutil.Process().open_files():
        if file.path == str(path) and getattr(file, "mode", "r+") != "r":
            raise _HeldForWriting
    if journal.exists():
        _replay_journal(workspace)
    with path.open("rb") as current:
        try:
            fcntl.lockf(current, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise _HeldForWriting from None
        if journal.exists():
            raise _HeldForWriting
        yield current


def _replay_journal(workspace: Workspace) -> None:
    """Save the writes of a client that crashed."""
    import duckdb

    with connect(workspace) as connection:
        try:
            connection.execute(f"ATTACH {literal(workspace.database)} AS held; CHECKPOINT held")
        except duckdb.IOException as error:
            if "lock" in str(error):
                raise _HeldForWriting from None
            raise


def _update(workspace: Workspace, draft: Path, runs: Sequence[Run]) -> None:
    if draft.exists() and not _opens(workspace, draft):
        aside = workspace.root / f"damaged-{datetime.now(UTC):%Y%m%d-%H%M%S}.duckdb"
        draft.rename(aside)
        log.warning("The database was damaged and is made anew. The old file is %s.", aside)
    with connect(workspace) as connection:
        connection.execute(f"ATTACH {literal(draft)} AS published ({_ATTACH_OPTIONS})")
        connection.execute("USE published")
        before = published_ids(connection, "published")
        runs = [run for run in runs if _can_publish(workspace, run, before)]
        for table in RUN_TABLES:
            _update_table(connection, workspace, table, runs, before)
        connection.execute(f"CREATE OR REPLACE TABLE runs AS {runs_rows(runs)}")
        connection.execute(f"CREATE OR REPLACE TABLE models AS {models_rows(workspace)}")
        connection.execute(f"CREATE OR REPLACE VIEW {LATEST} AS {latest_rows(runs)}")
        _comment(connection, runs)
        connection.execute("CHECKPOINT published")


def _opens(workspace: Workspace, draft: Path) -> bool:
    import duckdb

    with connect(workspace) as connection:
        try:
            connection.execute(f"ATTACH {literal(draft)} AS draft (TYPE duckdb, READ_ONLY)")
            for (table,) in connection.execute(
                "SELECT table_name FROM duckdb_tables() WHERE schema_name = 'main'"
            ).fetchall():
                if table in TABLES:
                    connection.execute(f"FROM draft.{table} LIMIT 1").fetchall()
        except (duckdb.IOException, duckdb.SerializationException, duckdb.InternalException):
            return False
    return True


def _can_publish(workspace: Workspace, run: Run, published: set[str]) -> bool:
    if not run.has_files(workspace):
        return False
    if run.run_id in published or run.is_whole(workspace):
        return True
    log.warning("Run %s has a damaged shard and is left out. Screen again.", run.run_id)
    return False


def _update_table(
    connection: Connection, workspace: Workspace, table: str, runs: Sequence[Run], before: set[str]
) -> None:
    """Add the new runs and drop the old; reload all only if a column's type has to change."""
    queries = {run.run_id: run_rows(workspace, run, table) for run in runs}
    everything = union(table, queries.values())
    wanted = column_types(connection, everything)
    present = dict(
        connection.execute(
            "SELECT column_name, data_type FROM duckdb_columns() WHERE database_name = 'published' "
            f"AND schema_name = 'main' AND table_name = '{table}' ORDER BY column_index"
        ).fetchall()
    )
    fits = list(present)[: len(TABLES[table].columns)] == list(TABLES[table].columns)
    if not fits or any(wanted.get(name, kind) != kind for name, kind in present.items()):
        connection.execute(f"CREATE OR REPLACE TABLE {table} AS {everything} LIMIT 0")
        present, before = wanted, set()
    if before - set(queries) or not before:
        kept = ", ".join(map(literal, ["", *(before & set(queries))]))
        connection.execute(f"DELETE FROM {table} WHERE run_id NOT IN ({kept})")
    for name in present.keys() - wanted.keys():
        connection.execute(f"ALTER TABLE {table} DROP COLUMN {identifier(name)}")
    for name, kind in wanted.items():
        if name not in present:
            connection.execute(f"ALTER TABLE {table} ADD COLUMN {identifier(name)} {kind}")
    for run_id, query in queries.items():
        if run_id not in before:
            connection.execute(f"INSERT INTO {table} BY NAME {query}")


def _comment(connection: Connection, runs: Sequence[Run]) -> None:
    predicted = {
        model.column.lower(): f"Predicted {model.property}, {model.unit or 'in its own unit'}; "
        "runs.settings names the model"
        for run in runs
        for model in run.settings.models
    }
    for name in (*TABLES, LATEST):
        table = TABLES.get(name, TABLES["rankings"])
        kind, comment = ("VIEW", LATEST_COMMENT) if name == LATEST else ("TABLE", table.comment)
        connection.execute(f"COMMENT ON {kind} {name} IS {literal(comment)}")
        for column in column_types(connection, f"FROM {name}"):
            if column in table.columns:
                text = table.columns[column].comment
            elif name == "candidates":
                text = "One of the library's own columns, as given"
            else:
                text = predicted[column.lower()]
            connection.execute(f"COMMENT ON COLUMN {name}.{identifier(column)} IS {literal(text)}")
