"""Writing so that a file or folder appears under its final name only when it is whole.

Until then it has a signed name: the writer's machine and process, a random part, and a checksum of
those. No one else's file has that checksum, so what a killed writer left can safely be removed.
"""

import hashlib
import os
import platform
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
SECONDS_UNTIL_ABANDONED = 24 * 3600  # for another machine's file, whose writer cannot be asked

_SIGNED = re.compile(r"(?P<machine>[0-9a-f]{6})(?P<pid>[0-9a-f]{8})[0-9a-f]{10}[0-9a-f]{16}")

# Each is told how the paths of this process's unfinished files in one folder begin.
on_unfinished: list[Callable[[Path], None]] = []


@contextmanager
def write_whole(path: Path) -> Iterator[Path]:
    """Yield a temporary path for a file or a folder, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(path.parent.absolute())
    partial = signed_path(path.parent, ".", PARTIAL_SUFFIX)
    try:
        yield partial
        for written in (*partial.rglob("*"), partial):
            _sync(written)
        partial.replace(path)
        _sync(path.parent)
    finally:
        _remove(partial)


def signed_path(folder: Path, prefix: str, suffix: str = "") -> Path:
    """A new path in `folder` for work in progress, which `is_signed` recognises."""
    writer = f"{_machine()}{os.getpid():08x}"
    for tell in on_unfinished:
        tell(folder.absolute() / f"{prefix}{writer}")
    token = writer + os.urandom(5).hex()
    return folder / f"{prefix}{token}{_checksum(token)}{suffix}"


def is_signed(path: Path, prefix: str = ".", suffix: str = PARTIAL_SUFFIX) -> bool:
    """Whether `signed_path` made this name."""
    token = path.name.removeprefix(prefix).removesuffix(suffix)
    return (
        path.name == f"{prefix}{token}{suffix}"
        and bool(_SIGNED.fullmatch(token))
        and token[-16:] == _checksum(token[:-16])
        and not path.is_symlink()
    )


def _checksum(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8, person=b"matformer").hexdigest()


@cache
def _machine() -> str:
    """A digest of the host and the container, within which a process id means one process."""
    return _checksum(platform.node() + Path(os.path.realpath("/proc/self/ns/pid")).name)[:6]


@cache
def _clear_abandoned(folder: Path) -> None:
    """Remove what killed writers left in a folder. Once is enough, and listing it may be slow."""
    for path in filter(is_signed, folder.glob(f".*{PARTIAL_SUFFIX}")):
        with suppress(OSError):
            if _is_abandoned(path):
                _remove(path)


def _is_abandoned(partial: Path) -> bool:
    import psutil

    name = _SIGNED.search(partial.name)
    if name and name["machine"] == _machine():
        return not psutil.pid_exists(int(name["pid"], 16))
    return time.time() - partial.stat().st_ctime > SECONDS_UNTIL_ABANDONED


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    """Windows opens no folders, and flushes only a file that is open for writing."""
    opens_folders = hasattr(os, "O_DIRECTORY")
    if not opens_folders and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if opens_folders else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
