"""The Parquet files that commands write where the user says, and the one rule that they follow.

An output is never one of the command's inputs, never a file of the user's, and never the file of
another command. So a command replaces only what it wrote itself, and DFT results are added to.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from matformer.errors import MatformerError
from matformer.files import write_whole

COLUMNS_KEY = "matformer_columns"  # in the metadata: a file with others was changed by the user
# The key in the metadata that marks each kind of output. A file is of the first kind that it has.
KINDS = {
    "espresso": "results of pw.x",
    "dft_code": "results of VASP",
    "searched_against": "the crystals that `search` found",
    "checks": "the results of `check`",
    "force_field": "the structures that `relax` wrote",
    "prototypes": "the candidates that `generate` wrote",
}


def check_output(
    output: Path,
    complaint: str,
    key: str,
    columns: Sequence[str] = (),
    *,
    inputs: Iterable[Path] = (),
) -> None:
    """Refuse an output that exists, unless it is of the kind `key` and none of the `inputs`.

    A file to which the user added a column is the user's. Given its `columns`, they alone tell a
    file's kind, as they must for a file of an earlier release.
    """
    if output.is_dir() or output.suffix.lower() not in (".parquet", ".pq"):
        raise MatformerError(
            f"The output is a Parquet file. Name one, such as {output.stem}.parquet."
        )
    if not output.exists() or not output.stat().st_size:
        return
    refuse_inputs(output, inputs)
    stated, names = _metadata_and_columns(output)
    kind = next((each for each in (*KINDS, key) if each.encode() in stated), None)
    if kind not in (None, key):
        raise MatformerError(
            f"{output} exists and {complaint}: it holds {KINDS[kind]}. Name another file."
        )
    written = stated.get(COLUMNS_KEY.encode(), json.dumps(names).encode())
    is_own = kind == key and written == json.dumps(names).encode()
    if not (names == list(columns) if columns else is_own):
        raise MatformerError(f"{output} exists and {complaint}. Name another file.")


def refuse_inputs(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of these files, under any name or link."""
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise MatformerError(
            f"{output} is one of this command's inputs, so it cannot be the output too. "
            "Name another file, outside the folders that are read."
        )


def write_output(output: Path, table: pa.Table, stated: Mapping[str, str]) -> None:
    """Write the table whole, with `stated` as its metadata."""
    table = table.replace_schema_metadata({**stated, COLUMNS_KEY: json.dumps(table.column_names)})
    with write_whole(output) as partial:
        pq.write_table(table, partial, compression="zstd")


def _metadata_and_columns(path: Path) -> tuple[Mapping[bytes, bytes], list[str]]:
    try:
        with pq.ParquetFile(path) as file:
            return file.metadata.metadata or {}, file.schema_arrow.names
    except (pa.ArrowException, OSError):
        return {}, []
