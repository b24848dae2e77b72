"""A snapshot in which each disordered crystal is its orderings, to be scored or learned from.

A crystal's orderings are consecutive rows of one shard, after all the ordered crystals. Each has
the crystal's own columns, and only the first has its id.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import xxhash

from flows.stages.disorder.rows import order_rows
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.disorder.cautions import VERSION_MARK, Tally
from storage.disk.batch import OCCUPANCIES, Batch
from storage.disk.shards import read_columns
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import current_snapshot

VERSION = 1  # raised when a crystal may get other orderings
ROWS_AT_ONCE = 256
ORDERING, FORMULA = "disorder:ordering", "disorder:formula"  # no run publishes these
PUBLISHED = ("n_orderings", "composition_miss", "too_dilute")
_ADDED = pa.schema(
    zip(
        (ORDERING, FORMULA, *PUBLISHED),
        (pa.int64(), pa.string(), pa.int64(), pa.float64(), pa.string()),
        strict=True,
    )
)


def with_orderings(workspace: Workspace, source: Snapshot, n_orderings: int | None) -> Snapshot:
    """The source itself, if it has no disordered crystal or no orderings are asked for."""
    if not (n_orderings and source.disordered):
        return source
    origin = source.origin
    files = " ".join(each.file for each in (*source.shards, *source.rejected, *source.disordered))
    derived = origin.model_copy(
        update={
            "name": f"{origin.name} with {n_orderings} orderings",
            "version": f"{VERSION} {xxhash.xxh3_64_hexdigest(files.encode())}",
            "parts": origin.parts or [origin.name],
        }
    )
    cells = current_snapshot(workspace, derived, lambda: _batches(workspace, source, n_orderings))
    version = f"{origin.version}, {n_orderings} {VERSION_MARK}"
    changes = {
        "origin": origin.model_copy(update={"version": version}),
        "columns": {k: v for k, v in cells.columns.items() if k not in (ORDERING, FORMULA)},
        "n_repeated_ids": max(source.n_repeated_ids, cells.n_repeated_ids),
        "disorder": _tally(workspace, cells, n_orderings) if ORDERING in cells.columns else None,
    }
    return cells.model_copy(update=changes)


def _batches(workspace: Workspace, source: Snapshot, n_orderings: int) -> Iterator[Batch]:
    for batch in source.batches(workspace):
        table = _without(batch.table, *_ADDED.names)
        rejected = [each for each in batch.rejected if not each.has_sites]
        yield replace(batch, table=table, rejected=rejected, disordered=[])
        for rows, _ in batch.disordered:
            for start in range(0, len(rows), ROWS_AT_ONCE):
                yield _ordered(rows.slice(start, ROWS_AT_ONCE), n_orderings)


def _ordered(table: pa.Table, n_orderings: int) -> Batch:
    found, rejected = order_rows(table, n_orderings)
    ids = table["id"].to_pylist()
    firsts = [None if nth else ids[row] for row in found for nth in range(n_orderings)]
    cells = Crystals.stack(cell for each in found.values() for cell in each.cells).to_arrow()
    added = [
        (nth, each.formula, n_orderings, each.composition_miss, each.too_dilute)
        for each in found.values()
        for nth in range(1, n_orderings + 1)
    ]
    own = table.take(np.repeat(np.array(list(found), np.int64), n_orderings))
    parts = [
        pa.table({"id": pa.array(firsts, pa.string())}),
        cells,
        _without(own, "id", *STRUCTURE_SCHEMA.names, OCCUPANCIES, *_ADDED.names),
        pa.Table.from_pylist([dict(zip(_ADDED.names, row, strict=True)) for row in added], _ADDED),
    ]
    columns = {name: part[name] for part in parts for name in part.column_names}
    return Batch(pa.table(columns), rejected)


def _without(table: pa.Table, *names: str) -> pa.Table:
    return table.select([name for name in table.column_names if name.lower() not in names])


def _tally(workspace: Workspace, cells: Snapshot, n_orderings: int) -> Tally:
    tally = Tally(n_orderings=n_orderings)
    for path in cells.paths(workspace):
        table = read_columns(path, ["id", "composition_miss", "too_dilute"]).to_pydict()
        rows = zip(table["id"], table["composition_miss"], table["too_dilute"], strict=True)
        tally.add(row for row in rows if row[0] is not None)
    return tally
