"""Starting a team on this machine, and ending all of it as soon as one rank fails."""

import os
import queue
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, wait
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
import torch.distributed as dist

from matformer.errors import MatformerError
from matformer.learning.assignment import PATIENCE, Assignment
from matformer.learning.fitting import Progress
from matformer.numerics.gpu_faults import reporting_gpu_faults
from matformer.numerics.processes import end_with_parent

SECONDS_BETWEEN_REPORTS = 0.1
SECONDS_FOR_THE_CAUSE = 2.0
RANK_LOST = (
    "A training process died, perhaps for lack of memory. Run again to resume from the "
    "checkpoint, on any number of devices."
)

_reports: Any = None  # in a rank: the queue to the process that started it


def train_on_ranks(
    assignment: Assignment, n_ranks: int, on_progress: Callable[[Progress], None]
) -> None:
    """This process only watches: a rank that waits on a dead one's GPU cannot be woken."""
    from loky import ProcessPoolExecutor
    from loky.backend import get_context

    reports = get_context().Queue()
    pool = ProcessPoolExecutor(
        n_ranks, initializer=_start, initargs=(os.getpid(), reports), env=_only_on_loopback()
    )
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            meeting = Path(folder, "meeting")
            ranks = [pool.submit(_train, assignment, meeting, r, n_ranks) for r in range(n_ranks)]
            is_running = True
            while is_running:
                done, running = wait(ranks, SECONDS_BETWEEN_REPORTS, FIRST_EXCEPTION)
                if any(rank.exception() for rank in done):
                    raise _cause(ranks)
                is_running = bool(running)
                with suppress(queue.Empty):
                    while True:
                        on_progress(reports.get_nowait())
        finally:
            pool.shutdown(kill_workers=True)


def _only_on_loopback() -> dict[str, str]:
    """Ranks of one machine open no port to the network, unless the user names an interface."""
    names = [name for name in psutil.net_if_addrs() if name in ("lo", "lo0")]
    settings = ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME")
    return {setting: os.environ.get(setting, name) for setting in settings for name in names}


def _cause(ranks: list[Future[None]]) -> BaseException:
    """When one rank fails, the others complain that it is gone, and may be heard first."""
    errors = [error for r in wait(ranks, SECONDS_FOR_THE_CAUSE).done if (error := r.exception())]
    own = [e for e in errors if not isinstance(e, BrokenExecutor) and not is_lost_peer(e)]
    return own[0] if own else MatformerError(RANK_LOST)


def is_lost_peer(error: BaseException) -> bool:
    if isinstance(error, MatformerError):  # a GPU's fault keeps torch's class, such as DistError
        return False
    return isinstance(error, dist.DistError) or (
        isinstance(error, RuntimeError) and "gloo" in str(error).lower()
    )


def _start(parent: int, reports: Any) -> None:
    global _reports
    _reports = reports
    end_with_parent(parent)


def _train(assignment: Assignment, meeting: Path, rank: int, n_ranks: int) -> None:
    store = dist.FileStore(str(meeting), n_ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=n_ranks, timeout=PATIENCE)
    reported = 0.0

    def report(progress: Progress) -> None:
        nonlocal reported
        if rank == 0 and time.monotonic() - reported >= SECONDS_BETWEEN_REPORTS:
            _reports.put(progress)
            reported = time.monotonic()

    with reporting_gpu_faults():
        assignment.carry_out(rank, n_ranks, report)
