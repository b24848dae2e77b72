"""`matformer serve`: a local Prefect server, a worker in each pool, and the deployments."""

import os
import shlex
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import httpx
import psutil
import typer

from flows.messages import tell
from flows.runtime.deploy import PREFECT, deploy_all, scheduled
from flows.runtime.session import require_usable_network
from matformer.errors import MatformerError
from matformer.numerics.ending import run_watched
from matformer.numerics.processes import end_with_this_process
from storage.jobs.proxies import listed_proxies

HOST = "127.0.0.1"
POOLS = ("cpu", "gpu")
SECONDS_TO_START = 300
SECONDS_TO_STOP = 0.3  # for the workers, and then for the server


def serve(
    port: Annotated[int, typer.Option(min=1, max=65535)] = 4200, campaign: list[str] | None = None
) -> None:
    """Serve the deployments until Ctrl-C. Their runs work in the current folder."""
    if not hasattr(os, "killpg"):
        raise MatformerError(
            "`matformer serve` needs Linux, macOS or WSL. Start Prefect's server and workers "
            "yourself, and run `matformer deploy`."
        )
    scheduled(campaign or ())  # a wrong name shows before the server starts
    signal.signal(signal.SIGHUP, lambda number, _: sys.exit(128 + number))
    with socket.socket() as probe:
        if probe.connect_ex((HOST, port)) == 0:
            raise MatformerError(f"Port {port} is in use. Stop what is there, or give --port.")
    api = f"http://{HOST}:{port}/api"
    os.environ["PREFECT_API_URL"] = api
    os.environ.setdefault("PREFECT_WORKER_QUERY_SECONDS", "2")
    require_usable_network()
    with ExitStack() as stack:
        start = ("server", "start", "--host", HOST, "--port", str(port))
        processes = [stack.enter_context(_running(*start))]
        _wait_for(f"{api}/health", processes)
        deploy_all(campaign or ())
        for pool in POOLS:
            start_worker = ("worker", "start", "--pool", pool, "--type", "process")
            one_a_gpu = ("--limit", "1") if pool == "gpu" else ()
            processes.append(stack.enter_context(_running(*start_worker, *one_a_gpu)))
        stack.callback(_stop_workers, processes[1:])
        # Prefect's own command would send its calls for this server to the proxy.
        direct = "no_proxy='*' " if listed_proxies() else ""
        tell(f"Ready, with the dashboard at http://{HOST}:{port}. In another terminal:")
        tell(f"  export PREFECT_API_URL={api}")
        tell(f"  {direct}{shlex.quote(_prefect_command())} deployment run screen/mp --watch")
        while True:
            _require_alive(processes)
            time.sleep(1)


def _prefect_command() -> str:
    return str(Path(sysconfig.get_path("scripts")) / "prefect")


@contextmanager
def _running(*arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    """In a group of its own: Ctrl-C then stops the workers, with their runs, before the server."""
    process = subprocess.Popen(
        [*PREFECT, *arguments],
        env=os.environ | {"TMPDIR": tempfile.gettempdir()},  # which goes when this command ends
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )
    let_go = end_with_this_process(-process.pid)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired, KeyboardInterrupt):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(SECONDS_TO_STOP)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        let_go()


def _stop_workers(workers: list[subprocess.Popen[bytes]]) -> None:
    """End them with their runs, and record that: a run left as running would block the next."""
    from prefect import get_client
    from prefect.client.schemas.filters import FlowRunFilter
    from prefect.exceptions import PrefectException
    from prefect.states import Crashed

    started = []
    for worker in workers:
        with suppress(psutil.Error, ProcessLookupError):
            started += psutil.Process(worker.pid).children(recursive=True)
            os.killpg(worker.pid, signal.SIGKILL)  # on SIGTERM, a worker waits for its runs
    for process in started:  # a run has a process group of its own
        with suppress(psutil.Error):
            process.kill()
    if not (pids := {str(process.pid) for process in started}):
        return
    active = FlowRunFilter.model_validate({"state": {"type": {"any_": ["PENDING", "RUNNING"]}}})
    with suppress(httpx.HTTPError, PrefectException), get_client(sync_client=True) as client:
        for run in client.read_flow_runs(flow_run_filter=active):
            if (run.infrastructure_pid or "").rpartition(":")[2] in pids:
                client.set_flow_run_state(run.id, Crashed(message="`matformer serve` was stopped."))


def _wait_for(url: str, processes: list[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + SECONDS_TO_START
    with httpx.Client(trust_env=False) as client:
        while time.monotonic() < deadline:
            _require_alive(processes)
            with suppress(httpx.TransportError):
                if client.get(url).is_success:
                    return
            time.sleep(0.3)
    raise MatformerError(f"{url} did not answer in {SECONDS_TO_START} s. See the messages above.")


def _require_alive(processes: list[subprocess.Popen[bytes]]) -> None:
    if any(process.poll() is not None for process in processes):
        raise MatformerError("The server or a worker stopped. Its message is above.")


if __name__ == "__main__":
    try:
        run_watched(lambda: typer.run(serve))
    except MatformerError as error:
        sys.exit(f"Error: {error}")
