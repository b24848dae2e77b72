"""Parquet files that a command writes where the user says. Only its own are ever replaced."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from matformer.errors import MatformerError
from matformer.files import write_whole

COLUMNS_KEY = "matformer_columns"  # in the metadata: a file with others was changed by the user


def check_output(output: Path, complaint: str, key: str, columns: Sequence[str] = ()) -> None:
    """An earlier output has `key` in its metadata, and no column that the user added.

    Given its `columns`, they tell it, as they must for a file of an earlier release.
    """
    if output.is_dir() or output.suffix.lower() not in (".parquet", ".pq"):
        raise MatformerError(
            f"The output is a Parquet file. Name one, such as {output.stem}.parquet."
        )
    if not output.exists() or not output.stat().st_size:
        return
    try:
        with pq.ParquetFile(output) as file:
            stated, names = file.metadata.metadata or {}, file.schema_arrow.names
    except (pa.ArrowException, OSError):
        stated, names = {}, []
    written = stated.get(COLUMNS_KEY.encode(), json.dumps(names).encode())
    is_own = key.encode() in stated and written == json.dumps(names).encode()
    if not (names == list(columns) if columns else is_own):
        raise MatformerError(f"{output} exists and {complaint}. Name another file.")


def write_output(output: Path, table: pa.Table, stated: Mapping[str, str]) -> None:
    table = table.replace_schema_metadata({**stated, COLUMNS_KEY: json.dumps(table.column_names)})
    with write_whole(output) as partial:
        pq.write_table(table, partial, compression="zstd")
