"""Parquet files named by the hash of their bytes: damage shows, and writing twice is harmless."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from numpy.typing import NDArray

from matformer.files import write_whole
from matformer.numerics.ragged import plain_array
from storage.disk.ownership import SHARD, shard_name
from storage.disk.records import DamagedFile

log = logging.getLogger(__name__)

KEY = "crystal_key"
ROW_GROUP_SIZE = 2048

Rows = NDArray[np.int64]

_passed_over: set[tuple[Path, int, int]] = set()  # see `discard`


class DamagedShard(DamagedFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.path = path

    def __str__(self) -> str:
        return f"{self.path} is missing or damaged. Run again, and it is made anew."


def key_array(keys: Sequence[bytes]) -> pa.Array:
    """Keys as UUIDs, which DuckDB joins as integers."""
    storage = pa.Array.from_buffers(pa.binary(16), len(keys), [None, pa.py_buffer(b"".join(keys))])
    return pa.ExtensionArray.from_storage(pa.uuid(), storage)


def write_shard(folder: Path, table: pa.Table, **options: Any) -> Path:
    sink = pa.BufferOutputStream()
    defaults = {"compression": "lz4", "use_dictionary": False, "write_statistics": False}
    pq.write_table(
        table, sink, row_group_size=ROW_GROUP_SIZE, write_page_checksum=True, **defaults | options
    )
    content = memoryview(sink.getvalue())
    path = folder / f"{xxhash.xxh3_128_hexdigest(content)}.parquet"
    with write_whole(path) as partial:
        partial.write_bytes(content)
    return path


def list_shards(folder: Path) -> list[Path]:
    found = (path for path in folder.glob("*.parquet") if SHARD.fullmatch(path.name))
    return sorted(path for path in found if path.is_file() and _state(path) not in _passed_over)


def is_whole(path: Path) -> bool:
    try:
        return shard_name(path) == path.name
    except FileNotFoundError:
        return False


def as_shard(path: Path) -> Path:
    """Rename a finished Parquet file after its content."""
    return path.rename(path.with_name(shard_name(path)))


def usable_shards(folder: Path, check: Callable[[Path], bool] = is_whole) -> list[Path]:
    """A folder's shards, without the damaged ones, whose keys then count as lacking."""
    usable = []
    for path in list_shards(folder):
        if check(path):
            usable.append(path)
        else:
            discard(path)
    return usable


def discard(path: Path) -> None:
    """Pass over a damaged shard from now on. It stays, since it cannot be told from a user's."""
    log.warning(
        "%s is damaged, or is not matformer's. Anything it held is computed again. "
        "Delete or move it to stop this warning.",
        path,
    )
    with suppress(FileNotFoundError):
        _passed_over.add(_state(path))


def read_shard(path: Path) -> pa.Table:
    """All of a shard, checked against its name."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise DamagedShard(path) from None
    if xxhash.xxh3_128_hexdigest(content) != path.stem:
        raise DamagedShard(path)
    return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def read_columns(path: Path, columns: Sequence[str], rows: Rows | None = None) -> pa.Table:
    """Part of a shard, checked against the checksums of its pages."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            if rows is None:
                return file.read(list(columns), use_threads=False)
            groups = range(rows.min() // ROW_GROUP_SIZE, rows.max() // ROW_GROUP_SIZE + 1)
            table = file.read_row_groups(groups, list(columns), use_threads=False)
            return take(table, rows - groups.start * ROW_GROUP_SIZE)
    except (OSError, pa.ArrowException, UnicodeDecodeError):
        raise DamagedShard(path) from None


def take(table: pa.Table, rows: Rows) -> pa.Table:
    if len(rows) and (np.diff(rows) == 1).all():
        return table.slice(rows[0], len(rows))
    return table.take(plain_array(rows))


def _state(path: Path) -> tuple[Path, int, int]:
    """It changes when the shard is written anew."""
    stat = path.stat()
    return path, stat.st_ino, stat.st_ctime_ns
