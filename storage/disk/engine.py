"""DuckDB as the engine for joins and sorts: in capped memory, spilling to the workspace."""

from __future__ import annotations

import glob
import os
import signal
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from matformer.errors import MatformerError
from matformer.numerics.hardware import n_cores
from storage.disk.workspace import Workspace

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection as Connection

MEMORY_VARIABLE = "MATFORMER_DUCKDB_MEMORY"
MAX_THREADS = 6
MEGABYTES_BASE = 64
MEGABYTES_PER_THREAD = 48
_ENDINGS = (signal.SIGINT, signal.SIGTERM)
_BRIEF_SECONDS = 0.5  # an instance that worked for longer is closed, which gives its memory back

_idle: dict[tuple[int, str], list[Connection]] = defaultdict(list)  # by threads and memory


class OutOfMemory(MatformerError):
    pass


@contextmanager
def connect(workspace: Workspace | None, allowance: int = 1) -> Iterator[Connection]:
    """An empty database in memory, with `allowance` times the usual cap.

    Without a workspace it spills to the system's folder.
    """
    import duckdb
    import pyarrow as pa

    pa.default_memory_pool().release_unused()  # or the last stage's peak adds to DuckDB's
    n_threads = min(n_cores(), MAX_THREADS)
    memory = f"{allowance * (MEGABYTES_BASE + MEGABYTES_PER_THREAD * n_threads)}MiB"
    with workspace.scratch() if workspace else TemporaryDirectory() as spill:
        limits = n_threads, os.environ.get(MEMORY_VARIABLE, memory)
        # A larger allowance is for users' queries, which may change any setting of an instance.
        open_database = _lent_database if allowance == 1 else _new_database
        try:
            with open_database(*limits, spill) as connection:
                # In a notebook without ipywidgets there is no bar, and DuckDB refuses the setting.
                with suppress(duckdb.InvalidInputException):
                    connection.execute("SET enable_progress_bar = false")
                with interrupted_by_signals(connection.interrupt):
                    yield connection
        except (duckdb.OperationalError, duckdb.FatalException) as error:
            cause = one_line(error)
            if isinstance(error, duckdb.OutOfMemoryException) or "allocate" in cause:
                advice = f"Allow DuckDB more, as with {MEMORY_VARIABLE}=4GB."
                raise OutOfMemory(f"{cause} {advice}") from None
            raise MatformerError(f"{cause} Check the disk's free space, and run again.") from None


def _new_database(n_threads: int, memory: str, spill: str | Path) -> Connection:
    import duckdb

    config: dict[str, Any] = {
        "threads": n_threads,
        "memory_limit": memory,
        "temp_directory": str(spill),
        "enable_external_file_cache": False,
        "autoinstall_known_extensions": False,
    }
    return duckdb.connect(config=config)


@contextmanager
def _lent_database(n_threads: int, memory: str, spill: str | Path) -> Iterator[Connection]:
    """An empty database in an instance of DuckDB that nothing else uses meanwhile.

    Starting an instance takes longer than most queries of a small run, so it is kept for the next.
    """
    import duckdb

    idle, started = _idle[n_threads, memory], time.monotonic()
    try:
        instance = idle.pop()
    except IndexError:
        instance = _new_database(n_threads, memory, spill)
    with ExitStack() as closing:
        closing.callback(instance.close)
        with instance.cursor() as connection:
            connection.execute(f"SET temp_directory = {literal(spill)}")
            connection.execute("ATTACH ':memory:' AS lent; USE lent")
            yield connection
        if time.monotonic() - started > _BRIEF_SECONDS:
            return
        try:
            instance.execute("SET temp_directory = ''")
        except duckdb.NotImplementedException:  # it has spilled, and cannot leave that folder
            return
        attached = "SELECT database_name FROM duckdb_databases() WHERE NOT internal"
        for (name,) in set(instance.execute(attached).fetchall()) - {("memory",)}:
            instance.execute(f"DETACH {identifier(name)}")
        closing.pop_all()
        idle.append(instance)


@contextmanager
def interrupted_by_signals(interrupt: Callable[[], None]) -> Iterator[None]:
    """Call `interrupt` as soon as a signal comes, and let its own handler end the block.

    On its own, DuckDB notices Ctrl-C late and reports a `RuntimeError`.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    reader, writer = socket.socketpair()

    def watch() -> None:
        while numbers := reader.recv(1):
            if numbers[0] in _ENDINGS:
                received.append(numbers[0])
                interrupt()
                with suppress(OSError):  # whoever listened before, if anyone did
                    os.write(previous, numbers)

    writer.setblocking(False)
    watcher = threading.Thread(target=watch, daemon=True)
    previous = signal.set_wakeup_fd(writer.fileno())
    watcher.start()
    try:
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            writer.close()
            watcher.join()
            reader.close()
    except RuntimeError:
        if received:  # DuckDB ran the handler and dropped what it raised
            signal.raise_signal(received[0])
        raise


def one_line(error: Exception) -> str:
    """DuckDB's message without its excerpt of the query."""
    text = " ".join(str(error).split("\n\n")[0].split("\nLINE")[0].split())
    return text if text.endswith((".", "?", "!")) else f"{text}."


def literal(text: str | Path) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def scan(paths: Iterable[Path], *, by_name: bool = False) -> str:
    """SQL for the rows of these files. It also offers `file_index` and `file_row_number`."""
    files = ", ".join(literal(glob.escape(str(path))) for path in paths)
    return f"read_parquet([{files}], hive_partitioning = false, union_by_name = {by_name})"


def copy_to(connection: Connection, query: str, path: Path) -> None:
    options = "FORMAT parquet, COMPRESSION lz4_raw, ROW_GROUP_SIZE 32768"
    connection.execute(f"COPY ({query}) TO {literal(path)} ({options})")


def each_row(connection: Connection, query: str) -> Iterator[dict[str, Any]]:
    result = connection.execute(query)
    names = [column[0] for column in result.description]
    while row := result.fetchone():
        yield dict(zip(names, row, strict=True))


def column_types(connection: Connection, query: str) -> dict[str, str]:
    return {row[0]: row[1] for row in connection.execute(f"DESCRIBE {query}").fetchall()}
