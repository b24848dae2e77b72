"""Ending a command within two seconds of Ctrl-C or SIGTERM, and leaving nothing behind.

The signal first raises its exception, and the command unwinds. But Python cannot interrupt a
compiler, a kernel or another thread. So after a second the command ends wherever it is, which is
safe because every file is written whole. A watching process keeps that time, and removes the
unfinished files however the command has ended, even by kill -9.
"""

import atexit
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import NoReturn

from matformer import files
from matformer.numerics import watcher

SECONDS_FOR_CHILDREN = 0.2  # between SIGTERM and SIGKILL

_received: list[int] = []


def is_ending() -> bool:
    """Whether this is a command that has been told to end, and so need wait for no thread."""
    return bool(_received)


def run_watched(command: Callable[[], object]) -> None:
    """Run the whole of a program, in its main thread."""
    if hasattr(os, "killpg"):  # not on Windows
        _Watch()
    try:
        command()
    except BaseException as error:
        # An interrupted import or library may report the interruption as a fault of its own.
        if _received or isinstance(error, KeyboardInterrupt):
            sys.exit(128 + (_received or [signal.SIGINT])[0])
        raise


def on_signal(number: int, _: FrameType | None) -> NoReturn:
    """An exception, unlike the default, lets workers and temporary files be cleared away."""
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


class _Watch:
    def __init__(self) -> None:
        self._unfinished: set[Path] = set()
        self._news = os.pipe()  # to the watcher
        self._orders = os.pipe()  # from it
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", watcher.__file__, str(os.getpid())],
            stdin=self._news[0],
            stdout=self._orders[1],
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        os.close(self._news[0])
        os.close(self._orders[1])
        os.set_blocking(self._news[1], False)
        signal.set_wakeup_fd(self._news[1], warn_on_full_buffer=False)
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:  # as a shell sets it for `command &`
                signal.signal(number, self._on_signal)
        threading.Thread(target=self._await_order, daemon=True).start()
        atexit.register(self._at_exit)  # the first to be registered is the last to run
        files.on_unfinished.append(self._tell_of)
        with suppress(OSError):  # on a full disk, what needs no temporary file still works
            folder = files.signed_path(Path(tempfile.gettempdir()), "matformer-")
            folder.mkdir(mode=0o700)
            tempfile.tempdir = str(folder)

    def _tell_of(self, start: Path) -> None:
        if start not in self._unfinished:
            self._unfinished.add(start)
            self._send(os.fsencode(start).hex().encode() + b";")

    def _send(self, news: bytes) -> None:
        with suppress(OSError):
            os.write(self._news[1], news)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if not _received:  # a second Ctrl-C would only break off the clearing away
            _received.append(number)
            sys.unraisablehook = lambda _: None  # a callback from C would print the exception
            on_signal(number, frame)

    def _await_order(self) -> None:
        if number := os.read(self._orders[0], 1):
            self._end_now(number[0])

    def _at_exit(self) -> None:
        if _received:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            self._end_now(_received[0])
        self._clear_away()
        self._process.kill()
        self._process.wait()

    def _clear_away(self) -> None:
        for start in list(self._unfinished):
            watcher.remove_unfinished(start)

    def _end_now(self, number: int) -> NoReturn:
        _received.append(number)
        try:
            self._send(watcher.OBEYING)
            self._end_children()
            self._clear_away()
        finally:
            os._exit(128 + number)

    def _end_children(self) -> None:
        import psutil

        children = []
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                # A pool's tracker frees its semaphores, and ends when this process does.
                if child.pid != self._process.pid and "resource_tracker" not in str(
                    child.cmdline()
                ):
                    child.terminate()
                    children.append(child)
        for child in psutil.wait_procs(children, SECONDS_FOR_CHILDREN)[1]:
            with suppress(psutil.Error):
                child.kill()
