"""Telling the product's files from a user's, who may keep theirs in a workspace's folders.

Nothing is removed for the look of its name. The proof is one of these: a shard's name is the hash
of its bytes; a record lies at the path that its own content gives, and vouches for the files that
belong to it; work in progress has a signed name (`matformer.files`).
"""

import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import xxhash

from matformer.files import is_signed

SHARD = re.compile(r"[0-9a-f]{32}\.parquet")
RUN = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
SCRATCH_PREFIX = "scratch-"
# The unsigned names that earlier releases gave their work in progress. They prove nothing.
SCRATCH = re.compile(r"scratch-[0-9a-f]{32}|tmp[a-z0-9_]{8}")
PARTIAL = re.compile(rf"\.(?:[0-9a-f]{{32}}|{RUN.pattern})\.partial")


def named(folder: Path, pattern: re.Pattern[str], where: str = "*") -> list[Path]:
    """What matches the glob `where` and has such a name: candidates, which still need proof."""
    found = (path for path in folder.glob(where) if pattern.fullmatch(path.name))
    return sorted(path for path in found if not is_linked(path, folder))


def is_linked(path: Path, top: Path) -> bool:
    """Whether a link leads from `top` to `path`. Links, and what they lead to, are the user's."""
    return any(each.is_symlink() for each in (path, *path.parents) if top in each.parents)


def shard_name(path: Path) -> str:
    """The name that a shard with this file's bytes has."""
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return f"{digest.hexdigest()}.parquet"


def own_shards(candidates: Iterable[Path]) -> list[Path]:
    """Those whose name is the hash of their bytes."""
    proven = []
    for path in candidates:
        with suppress(OSError):
            if path.is_file() and shard_name(path) == path.name:
                proven.append(path)
    return proven


def own_scratch(temporary: Path) -> list[Path]:
    """The scratch folders that runs have made in `temporary`."""
    return sorted(path for path in temporary.glob("*") if is_signed(path, SCRATCH_PREFIX, ""))


def remove(paths: list[Path], up_to: Path) -> None:
    """Remove files and whole folders, and then the folders within `up_to` that this empties."""
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
    for folder in sorted({parent for path in paths for parent in path.parents}, reverse=True):
        if up_to in folder.parents:
            with suppress(OSError):
                folder.rmdir()
