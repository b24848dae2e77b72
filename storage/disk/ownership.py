"""Telling the product's files from a user's, who may keep theirs in a workspace's folders.

Only what has a name that the product gives, with a digest or a random part, is ever removed.
"""

import re
import shutil
from contextlib import suppress
from pathlib import Path

SHARD = re.compile(r"[0-9a-f]{32}\.parquet")
SCRATCH = re.compile(r"scratch-[0-9a-f]{32}")
RUN = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
# Of `write_whole`, and of what an earlier release's `prune` was deleting.
PARTIAL = re.compile(rf"\.(?:[0-9a-f]{{16,32}}|{RUN.pattern}|.+-[0-9a-f]{{12,16}})\.partial")


def named(folder: Path, pattern: re.Pattern[str], where: str = "*") -> list[Path]:
    """What matches the glob `where` and has such a name. Links are always the user's."""
    found = (path for path in folder.glob(where) if pattern.fullmatch(path.name))
    return sorted(path for path in found if not path.is_symlink())


def remove(paths: list[Path], up_to: Path) -> None:
    """Files and whole folders, and then the folders within `up_to` that this leaves empty."""
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
    for folder in sorted({parent for path in paths for parent in path.parents}, reverse=True):
        if up_to in folder.parents:
            with suppress(OSError):
                folder.rmdir()
