"""Parquet tables: the native structure columns, or a column of text, documents or file names."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from matformer.crystal.crystals import STRUCTURE_SCHEMA
from storage.disk.batch import Batch
from storage.readers.assemble import BATCH_ATOMS, distinct_names
from storage.readers.columns import find_id
from storage.readers.found import Found, unreadable
from storage.readers.inputs import Input, damaged
from storage.readers.limits import MIB, too_large
from storage.readers.parts import Part
from storage.readers.structures.documents import find_structure, parse_document
from storage.readers.tabular.layouts import N_PROBED, Layout, find_layout
from storage.readers.tabular.native import is_native, native_batch
from storage.readers.tabular.spread import spread_columns, spread_parts, without_nulls
from storage.readers.tabular.tables import Finder, kept_columns, parser_for
from storage.readers.text import decode

_VALUES_AT_ONCE = 3 * BATCH_ATOMS
_BYTES_AT_ONCE = 64 * MIB
_ROWS_OF_TEXT = 256


def parquet_parts(file: Input, find: Finder, batch_size: int) -> Iterator[Part | Batch]:
    with _opened(file) as parquet:
        if is_native(parquet.schema_arrow.names):
            yield from _native(parquet, file.name, batch_size)
        elif spread_columns(parquet.schema_arrow.names):
            yield from spread_parts(_tables(parquet, _ROWS_OF_TEXT), file.name)
        else:
            yield from _rows(parquet, _layout(parquet, file, find), file.name, find)


def parquet_named_cells(file: Input, find: Finder) -> Iterator[str]:
    with _opened(file) as parquet:
        names = parquet.schema_arrow.names
        if not is_native(names) and not spread_columns(names):
            layout = _layout(parquet, file, find)
            for table in _tables(parquet, _ROWS_OF_TEXT) if layout.names_files else ():
                yield from map(_as_text, table.column(layout.structure).to_pylist())


@contextmanager
def _opened(file: Input) -> Iterator[pq.ParquetFile]:
    with file.as_file() as path, path.open("rb") as stream:
        try:
            yield pq.ParquetFile(stream, buffer_size=MIB, pre_buffer=False)
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise damaged(error) from None


def _tables(parquet: pq.ParquetFile, batch_size: int) -> Iterator[pa.Table]:
    """Fewer rows at a time where they are large, as the file's own sizes tell beforehand."""
    names = distinct_names(parquet.schema_arrow.names)
    for index in range(parquet.num_row_groups):
        group = parquet.metadata.row_group(index)
        n_values = max((group.column(c).num_values for c in range(group.num_columns)), default=0)
        n_loads = max(n_values / _VALUES_AT_ONCE, group.total_byte_size / _BYTES_AT_ONCE, 1)
        if n_loads > max(group.num_rows, 1):
            raise too_large(f"a row holds over {_VALUES_AT_ONCE:,} values", "Use smaller cells.")
        n_rows = max(1, min(batch_size, int(group.num_rows / n_loads)))
        for rows in parquet.iter_batches(n_rows, row_groups=[index], use_threads=False):
            yield pa.Table.from_batches([rows]).rename_columns(names)


def _native(parquet: pq.ParquetFile, name: str, batch_size: int) -> Iterator[Batch]:
    first = 1
    for table in _tables(parquet, batch_size):
        id_name = find_id(table.column_names)
        given = table[id_name].to_pylist() if id_name else [None] * len(table)
        ids = [_as_text(each) or f"{name}@{row}" for row, each in enumerate(given, first)]
        if id_name and id_name.lower() == "id":
            table = table.drop_columns(id_name)
        yield native_batch(ids, table, name, first)
        first += len(table)


def _layout(parquet: pq.ParquetFile, file: Input, find: Finder) -> Layout:
    names = distinct_names(parquet.schema_arrow.names)
    if len(missing := set(STRUCTURE_SCHEMA.names) - set(names)) == 1:
        raise unreadable(f"the column '{missing.pop()}' is missing. Add it.")
    rows = [(0, names)]
    for table in _tables(parquet, N_PROBED):
        values = zip(*(column.to_pylist() for column in table.columns), strict=True)
        rows += [(n, [_probe(value) for value in row]) for n, row in enumerate(values, len(rows))]
        if len(rows) > N_PROBED:
            break
    return find_layout(rows, file, find, has_header=True)


def _probe(value: Any) -> str:
    """A cell as the search for the layout should see it."""
    if isinstance(value, dict):
        return '{"sites"' if find_structure(value) else ""
    return _as_text(value) if isinstance(value, str | bytes | int) else ""


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return decode(value)
    return "" if value is None else str(value)


def _rows(parquet: pq.ParquetFile, layout: Layout, name: str, find: Finder) -> Iterator[Part]:
    kept = kept_columns(layout, name)
    types = {layout.names[at]: parquet.schema_arrow.types[at] for at in kept}
    number = 0
    for table in _tables(parquet, _ROWS_OF_TEXT):
        for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
            number += 1
            own_id = "" if layout.id is None else _as_text(row[layout.id])
            cell = row[layout.structure]
            if isinstance(cell, dict):
                found = Found.parsed(partial(parse_document, without_nulls(cell)), None, {})
                parse, size = found.parse, found.size
            else:
                text = _as_text(cell)
                parse, size = parser_for(text, layout, find), len(text)
            values = {layout.names[at]: row[at] for at in kept}
            place = f"{name}, row {number}"
            yield Part(own_id or f"{name}@{number}", place, parse, values, types, size)
