"""Writing a snapshot from the batches of a reader or a remote source."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa

from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.crystal.formulas import composition_columns
from matformer.numerics.hardware import n_cores
from matformer.numerics.ragged import plain_array
from storage.disk.batch import OCCUPANCIES, Batch, Rejection
from storage.disk.engine import connect, copy_to, scan
from storage.disk.own_columns import ColumnNames, common_type, conform, plain_column
from storage.disk.plans import by_shard, n_planned, positions
from storage.disk.shards import KEY, key_array, read_shard, write_shard
from storage.disk.snapshots import REJECTED_SCHEMA, SHARD_SCHEMA, Origin, Shard, Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import in_threads
from storage.jobs.progress import ProgressBar

SHARD_ROWS = 16_384
SHARD_ATOMS = 400_000
MAX_WRITERS = 4  # reading sets the pace, and each writer holds a shard in memory

_RESERVED = (*SHARD_SCHEMA.names, "run_id", "file_index", "file_row_number")


@dataclass
class _Draft:
    """A shard in the scratch folder, which may yet be rewritten."""

    path: Path
    n_rows: int
    schema: pa.Schema
    n_atoms: int = 0

    def rewrite(self, change: Callable[[pa.Table], pa.Table]) -> None:
        # The old file stays, since a shard with the same rows has the same name.
        self.path = _write(self.path.parent, change(read_shard(self.path)))


def write_snapshot(workspace: Workspace, origin: Origin, batches: Iterable[Batch]) -> Snapshot:
    with workspace.scratch() as scratch, ProgressBar(f"Reading {origin.name}") as progress:
        sorter = _Sorter(scratch, progress)
        jobs = (partial(_draft_shard, scratch, tables) for tables in sorter.shard_parts(batches))
        drafts = list(in_threads(jobs, min(MAX_WRITERS, n_cores())))
        schema = _common_schema(draft.schema for draft in drafts)
        for draft in drafts:
            if draft.schema != schema:
                draft.rewrite(partial(conform, schema=schema))
        n_repeated = _separate_repeated_ids(workspace, drafts + sorter.rejected)
        return Snapshot(
            origin=origin,
            shards=[_keep(workspace, draft) for draft in drafts],
            rejected=[_keep(workspace, draft) for draft in sorter.rejected],
            columns={
                own: name for own, name in sorter.names.stored.items() if name in schema.names
            },
            n_atoms=sum(draft.n_atoms for draft in drafts),
            n_skipped_files=sorter.n_skipped,
            n_repeated_ids=n_repeated,
            disordered=tuple(_keep(workspace, draft) for draft in sorter.disordered),
        )


class _Sorter:
    """Sorts batches of any size into the parts of each shard, and rejections into their own."""

    def __init__(self, scratch: Path, progress: ProgressBar) -> None:
        self.names = ColumnNames(_RESERVED)
        self.rejected: list[_Draft] = []
        self.disordered: list[_Draft] = []
        self.n_skipped = 0
        self._scratch, self._progress = scratch, progress
        self._rejections: list[Rejection] = []

    def shard_parts(self, batches: Iterable[Batch]) -> Iterator[list[pa.Table]]:
        parts: list[pa.Table] = []
        n_rows = n_atoms = 0
        for batch in batches:
            self._progress.advance(len(batch.table) + len(batch.rejected))
            self.n_skipped += batch.n_skipped
            self._rejections += batch.rejected
            if len(self._rejections) >= SHARD_ROWS:
                self._write_rejections()
            for table, _ in batch.disordered:
                self._write_disordered(table)
            if not len(batch.table):
                continue
            parts.append(self._renamed(batch.table))
            n_rows += len(batch.table)
            n_atoms += sum(len(chunk.flatten()) for chunk in batch.table["numbers"].chunks)
            if n_rows >= SHARD_ROWS or n_atoms >= SHARD_ATOMS:
                yield parts
                parts, n_rows, n_atoms = [], 0, 0
        self._write_rejections()
        if parts:
            yield parts

    def _renamed(self, table: pa.Table) -> pa.Table:
        shared = ("id", *STRUCTURE_SCHEMA.names)
        return table.rename_columns(
            [name if name in shared else self.names[name] for name in table.column_names]
        )

    def _write_disordered(self, table: pa.Table) -> None:
        for at in range(table.column_names.index(OCCUPANCIES) + 1, table.num_columns):
            table = table.set_column(at, table.field(at).name, plain_column(table[at]))
        self.disordered.append(_Draft(_write(self._scratch, table), len(table), table.schema))

    def _write_rejections(self) -> None:
        if self._rejections:
            columns = [list(map(str, column)) for column in zip(*self._rejections, strict=True)]
            table = pa.table(columns, schema=REJECTED_SCHEMA)
            self.rejected.append(_Draft(_write(self._scratch, table), len(table), table.schema))
            self._rejections = []


def _draft_shard(scratch: Path, parts: list[pa.Table]) -> _Draft:
    tables = [described(part) for part in parts]
    schema = _common_schema(table.schema for table in tables)
    table = pa.concat_tables(conform(table, schema) for table in tables)
    n_atoms = sum(len(chunk.flatten()) for chunk in table["numbers"].chunks)
    return _Draft(_write(scratch, table), len(table), schema, n_atoms)


def described(table: pa.Table) -> pa.Table:
    """Add the columns of a structure shard to rows that have `id` and the cell."""
    crystals = Crystals.from_arrow(table)
    columns = {
        **{name: table[name] for name in ("id", *STRUCTURE_SCHEMA.names)},
        **composition_columns(crystals),
        "n_atoms": plain_array(crystals.n_atoms.astype(np.int32)),
        "volume_per_atom": plain_array(crystals.volume_per_atom),
        KEY: key_array(crystals.keys()),
    }
    described = conform(pa.table(columns), SHARD_SCHEMA)
    for name in table.column_names:
        if name not in columns:
            described = described.append_column(name, plain_column(table[name]))
    return described


def _common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    types: dict[str, pa.DataType] = {}
    for schema in schemas:
        for field in schema:
            types[field.name] = common_type(types.get(field.name, field.type), field.type)
    return pa.schema(types.items())


def _separate_repeated_ids(workspace: Workspace, drafts: list[_Draft]) -> int:
    """Rename the second `x` to `x#2`, and so on. Returns how many were renamed."""
    if not drafts:
        return 0
    ids = scan((draft.path for draft in drafts), by_name=True)
    repeats = f"""
        SELECT *, row_number() OVER (PARTITION BY id ORDER BY shard, position) AS nth
        FROM (SELECT file_index AS shard, file_row_number AS position, id FROM {ids})
        WHERE id IN (SELECT id FROM {ids} GROUP BY id HAVING count(*) > 1)
        QUALIFY nth > 1
    """
    with workspace.scratch() as scratch:
        plan = scratch / "renames.parquet"
        with connect(workspace) as connection:
            connection.execute(f"CREATE TABLE repeats AS {repeats}")
            for n_marks in count(1):  # more than one only if the source has an `x#2` of its own
                renames = (
                    f"SELECT shard, position, id || '{'#' * n_marks}' || nth AS id FROM repeats"
                )
                clash = f"SELECT id FROM {ids} SEMI JOIN ({renames}) USING (id) LIMIT 1"
                if not connection.execute(clash).fetchall():
                    break
            copy_to(connection, f"{renames} ORDER BY shard, position", plan)
        for index, rows in by_shard(plan):
            drafts[index].rewrite(partial(_with_ids, rows))
        return n_planned(plan)


def _with_ids(renames: pa.Table, table: pa.Table) -> pa.Table:
    order = np.arange(len(table))
    order[positions(renames)] = len(table) + np.arange(len(renames))
    ids = pa.chunked_array([*table["id"].chunks, *renames["id"].chunks])
    return table.set_column(0, "id", ids.take(plain_array(order)))


def _write(folder: Path, table: pa.Table) -> Path:
    return write_shard(
        folder, table, use_dictionary=["numbers.list.element", "elements.list.element"]
    )


def _keep(workspace: Workspace, draft: _Draft) -> Shard:
    workspace.structures.mkdir(exist_ok=True)
    if draft.path.exists():  # two drafts of the same rows are one file
        draft.path.replace(workspace.structures / draft.path.name)
    return Shard(file=draft.path.name, n_rows=draft.n_rows)
