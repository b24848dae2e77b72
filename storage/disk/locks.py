"""Locks between processes, which the system frees however their holder ends."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from matformer.errors import MatformerError
from matformer.numerics.processes import hear_interrupts

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

log = logging.getLogger(__name__)

Take = Callable[[bool], bool]  # whether to wait -> whether the lock was taken


class Busy(MatformerError):
    """Another process holds a lock."""


@contextmanager
def hold_lock(path: Path, activity: str | None, shared: bool = False) -> Iterator[None]:
    """It waits for the holder's `activity`; given none, it raises `Busy` instead."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        take = (_by_flock if fcntl else _by_filelock)(path, shared, held)
        if not take(False):
            if activity is None:
                raise Busy("A run is using the workspace. Try again when it has ended.")
            log.info("Waiting for another process to finish %s.", activity)
            hear_interrupts()
            take(True)
        yield


@contextmanager
def hold_folder(file: Path) -> Iterator[None]:
    """Be the one process that rewrites `file`, whatever its workspace. It leaves no lock file."""
    folder = file.resolve().parent
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except (OSError, AttributeError):  # Windows and NFS lock no folders
            held.enter_context(hold_lock(folder / f".{file.name}.lock", f"writing {file}"))
        yield


def _by_flock(path: Path, shared: bool, held: ExitStack) -> Take:
    """Every release takes this lock, so runs of different ones can share a workspace."""
    file = held.enter_context(path.open("ab"))

    def take(wait: bool) -> bool:
        mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(file, mode if wait else mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    return take


def _by_filelock(path: Path, shared: bool, held: ExitStack) -> Take:
    from filelock import ReadWriteLock, Timeout

    lock = ReadWriteLock(path.with_name(f"{path.name}.db"), is_singleton=False)
    held.callback(lock.close)

    def take(wait: bool) -> bool:
        while True:  # in short waits, since Ctrl-C cannot end one
            try:
                (lock.acquire_read if shared else lock.acquire_write)(0.2 * wait, blocking=wait)
                return True
            except Timeout:
                if not wait:
                    return False

    return take


def keep_writers_out(descriptor: int) -> bool:
    """Take the lock of DuckDB's readers on an open file. Windows refuses to open a written one."""
    try:
        if fcntl:
            fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
