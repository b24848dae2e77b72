"""Worker processes that cannot outlive the one that started them."""

import atexit
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

_thread = threading.local()


def heed(called_off: threading.Event) -> None:
    """For a pool's threads, which nothing can interrupt: a long job asks `is_called_off`."""
    _thread.called_off = called_off


def is_called_off() -> bool:
    return hasattr(_thread, "called_off") and _thread.called_off.is_set()


def hear_interrupts() -> None:
    """Call this before a long wait: once polars is imported, waits sleep through Ctrl-C."""
    if hasattr(signal, "siginterrupt"):  # not on Windows
        signal.siginterrupt(signal.SIGINT, True)


def end_with_parent(parent: int) -> None:
    """A killed parent cannot stop its workers, so each watches for that itself."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and stops them

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def end_with_this_process(pid: int) -> Callable[[], None]:
    """End that process, or the group `-pid`, even after a kill -9 of this one.

    A watcher's `read` returns when our end of its pipe closes. What this gives calls it off.
    """
    watcher = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCHER, str(pid)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )

    def call_off() -> None:
        atexit.unregister(call_off)
        watcher.kill()
        watcher.communicate()

    atexit.register(call_off)
    return call_off


_WATCHER = """
import os, signal, sys, time
sys.stdin.read()
os.kill(pid := int(sys.argv[1]), signal.SIGTERM)
if pid < 0:
    for _ in range(100):
        time.sleep(0.1)
        os.kill(pid, 0)  # raises once the group is gone
    os.kill(pid, signal.SIGKILL)
"""
