"""A source's own columns, made fit for one SQL table: distinct names and one plain type each."""

import json
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

CLASH_PREFIX = "library_"


class ColumnNames:
    """Gives each column a name that SQL, which ignores case, tells from all the others."""

    def __init__(self, reserved: Iterable[str], prefix: str = CLASH_PREFIX) -> None:
        self.stored: dict[str, str] = {}  # by the name that it came with
        self._taken = {name.lower() for name in reserved}
        self._prefix = prefix

    def __getitem__(self, name: str) -> str:
        if name not in self.stored:
            free = name.replace("\0", "") or "unnamed"
            while free.lower() in self._taken:
                free = self._prefix + free
            self._taken.add(free.lower())
            self.stored[name] = free
        return self.stored[name]


def plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a type that every DuckDB client reads, with NaN as null."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    column = _cast(column, _plain_type(column.type))
    if pa.types.is_floating(column.type) and pc.any(pc.is_nan(column)).as_py():
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, column.type), column)
    return column


def common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if first == second or pa.types.is_null(second):
        return first
    if pa.types.is_null(first):
        return second
    return pa.float64() if {first, second} == {pa.int64(), pa.float64()} else pa.string()


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    present = set(table.column_names)
    columns = [
        _cast(table[field.name], field.type)
        if field.name in present
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    types = pa.types
    if types.is_null(kind) or types.is_boolean(kind) or types.is_date32(kind):
        return kind
    if types.is_integer(kind):
        return pa.int64()
    if types.is_floating(kind) or types.is_decimal(kind):
        return pa.float64()
    if types.is_timestamp(kind):
        return pa.timestamp("us")
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        inner = kind.value_type
        if not types.is_nested(inner):
            return pa.list_(pa.string() if types.is_null(inner) else _plain_type(inner))
    return pa.string()


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if column.type == kind:
        return column
    try:
        return column.cast(
            kind, safe=not (pa.types.is_floating(kind) or kind == pa.timestamp("us"))
        )
    except pa.ArrowException:
        return pa.chunked_array([[_as_text(value) for value in column.to_pylist()]], pa.string())


def _as_text(value: object) -> str | None:
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return None if value is None else str(value)
