"""What refiners and checks have measured, by the crystal's key and a digest of the method."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import xxhash

from storage.disk.engine import connect, scan
from storage.disk.shards import KEY, key_array, usable_shards, write_shard
from storage.disk.workspace import Workspace, file_name

Result = dict[str, Any]


def results_folder(workspace: Workspace, name: str, method: Mapping[str, Any]) -> Path:
    """`method` is all that the results depend on, beside the crystal."""
    digest = xxhash.xxh3_64_hexdigest(json.dumps(method, sort_keys=True, default=str).encode())
    return workspace.results / f"{file_name(name)}-{digest}"


def write_results(folder: Path, keys: Sequence[bytes], results: Iterable[Result]) -> None:
    if keys:
        texts = [json.dumps(each, default=lambda array: array.tolist()) for each in results]
        write_shard(folder, pa.table({KEY: key_array(keys), "result": texts}))


def read_results(
    workspace: Workspace, folder: Path, keys: Sequence[bytes]
) -> dict[bytes, list[Result]]:
    """A key may have several, which always come in the same order."""
    found = defaultdict(list)
    if shards := usable_shards(folder):
        query = f"SELECT {KEY}, result FROM {scan(shards)} WHERE {KEY} IN (FROM wanted) ORDER BY 2"
        with connect(workspace) as connection:
            connection.register("wanted", pa.table({KEY: key_array(keys)}))
            for key, text in connection.execute(query).fetchall():
                found[key.bytes].append(json.loads(text))
    return found
