"""A table with no structures, such as one of energies, in any form that a library may have."""

from collections.abc import Callable
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from storage.readers.assemble import distinct_names
from storage.readers.formats import HEAD_BYTES, kind_of
from storage.readers.inputs import Input, damaged
from storage.readers.tabular.grids import open_grids
from storage.readers.text import plain, to_float

N_TITLE_ROWS = 20

Columns = dict[str, list[Any]]


def read_plain_table(file: Input, is_wanted: Callable[[str], object]) -> Columns:
    """Its header is the first row with a name that `is_wanted`. Without one, it has no columns."""
    kind = kind_of(file, file.start(HEAD_BYTES))
    if kind == "parquet":
        columns = _parquet_columns(file)
        return columns if any(map(is_wanted, columns)) else {}
    with open_grids(file, kind) as grids:
        for grid in grids:
            rows = (cells for _, cells in grid.rows())
            headers = (r for r in islice(rows, N_TITLE_ROWS) if any(map(is_wanted, r)))
            if header := next((r for r in headers if len(r) > 1), None):
                body = [list(islice(chain(row, [""] * len(header)), len(header))) for row in rows]
                names = distinct_names(name.strip() for name in header)
                return {name: [row[n] for row in body] for n, name in enumerate(names) if name}
    return {}


def number_of(cell: Any) -> float | None:
    """Of an energy, which never has thousands, so that a comma is its decimal mark."""
    return None if cell is None else to_float(plain(str(cell)).strip().replace(",", "."))


def _parquet_columns(file: Input) -> Columns:
    try:
        with file.as_file() as path:
            table = pq.ParquetFile(path).read()
    except pa.ArrowException as error:
        raise damaged(error) from None
    flat = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
    return table.select(flat).to_pydict()
