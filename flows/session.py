"""Running flows from a command: quietly, and on Prefect's embedded server if no other is set."""

from __future__ import annotations

import atexit
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from matformer.errors import MatformerError
from storage.workspace import hold_lock

if TYPE_CHECKING:
    from prefect.server.api.server import SubprocessASGIServer

_SETTINGS = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",  # the command tells its own story
    "PREFECT_SERVER_LOGGING_LEVEL": "CRITICAL",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}


def start_session() -> None:
    """Call this before anything imports Prefect, which reads its settings once."""
    for name, value in _SETTINGS.items():
        os.environ.setdefault(name, value)
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:
        _require_server(settings.api.url)
    else:
        # Two servers that make one new database at once both fail.
        with hold_lock(settings.home / "matformer-start.lock", "starting Prefect"):
            _start_embedded_server()


def _require_server(url: str) -> None:
    import httpx
    from prefect import get_client

    try:
        with get_client(sync_client=True, httpx_settings={"timeout": 20}) as client:
            answers = client.api_healthcheck() is None
    except (RuntimeError, httpx.HTTPError):
        answers = False
    if not answers:
        raise MatformerError(
            f"No Prefect server answers at {url.rpartition('@')[2]}. Start it, or unset "
            "PREFECT_API_URL to use an embedded one."
        )


def _start_embedded_server() -> None:
    from prefect.server.api.server import SubprocessASGIServer

    server = SubprocessASGIServer()
    pool = ThreadPoolExecutor(1)
    started = pool.submit(_start_deaf_to_interrupts, server)
    pool.shutdown(wait=False)
    while not (server.server_process or started.done()):
        time.sleep(0.01)
    if server.server_process:
        _end_with_this_process(server.server_process.pid)
    try:
        started.result()
    except RuntimeError as error:
        raise MatformerError(
            f"Prefect's embedded server did not start: {error} "
            "Set PREFECT_HOME to a new folder to give it a fresh database."
        ) from None


def _start_deaf_to_interrupts(server: SubprocessASGIServer) -> None:
    """The server inherits this thread's signal mask, and so outlasts Ctrl-C to record the end."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    server.start()


def _end_with_this_process(pid: int) -> None:
    """Even after kill -9: the shell's `read` returns when our end of its pipe closes."""
    watch = subprocess.Popen(
        ["sh", "-c", f"read _; kill {pid}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    atexit.register(watch.communicate)
    atexit.register(watch.kill)
