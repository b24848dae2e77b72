"""Real processes for the tests, which end only those that they started."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.libraries import clean_environment, wait_until

ROOT = Path(__file__).resolve().parents[1]
MATFORMER = (sys.executable, "-m", "matformer")
PREFECT = (sys.executable, "-m", "prefect")
DASK = (sys.executable, "-m", "dask")
DASK_ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def run(*command, env=None, cwd=ROOT, **options):
    return subprocess.run(
        [*map(str, command)],
        env=env or clean_environment(),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )


def _heed_signals():
    """`pytest &` ignores the first, and `nohup pytest` the second."""
    for each in (signal.SIGINT, signal.SIGHUP):
        signal.signal(each, signal.SIG_DFL)


@contextmanager
def started(*command, env=None, cwd=ROOT, **options):
    """A process in a group of its own, as a shell starts one."""
    with subprocess.Popen(
        [*map(str, command)],
        env=env or clean_environment(),
        cwd=cwd,
        text=True,
        start_new_session=True,
        preexec_fn=_heed_signals,
        **options,
    ) as process:
        try:
            yield process
        finally:
            for ending in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, ending)
                    process.wait(60)


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def wait_for_end_of(processes):
    def has_ended(process):
        with suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(has_ended, processes)), "processes to end", seconds=90)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
