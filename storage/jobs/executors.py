"""Where shard-level work runs. Each job is a picklable call that uses one core and takes paths."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Protocol, TypeVar

from matformer.errors import MatformerError
from matformer.numerics.ending import is_ending
from matformer.numerics.hardware import n_cores
from matformer.numerics.processes import end_with_parent, hear_interrupts, heed

T = TypeVar("T")

# Jobs hold the GIL for about 15% of their time, so more threads than this would queue for it.
THREADS_PER_PROCESS = 4
# Under this, threads are done before new processes would have imported torch.
MIN_CRYSTALS_FOR_PROCESSES = 100_000


class WorkerLost(MatformerError):
    """A worker died. What it had finished is stored, so the stage can be planned again."""


class Executor(Protocol):
    def run(self, jobs: Iterable[Callable[[], T]], n_crystals: int) -> Iterator[T]:
        """The jobs' results, in any order. `n_crystals` says how much work they hold in all."""


class LocalExecutor:
    """This machine's cores: threads, spread over processes when the work and the cores are many."""

    def __init__(self, n_workers: int | None = None) -> None:
        self.n_workers = n_workers or n_cores()

    def run(self, jobs: Iterable[Callable[[], T]], n_crystals: int) -> Iterator[T]:
        if self.n_workers <= THREADS_PER_PROCESS or n_crystals < MIN_CRYSTALS_FOR_PROCESSES:
            return in_threads(jobs, self.n_workers, ordered=False)
        return in_processes(jobs, self.n_workers)


def in_threads(
    jobs: Iterable[Callable[[], T]], n_threads: int | None = None, *, ordered: bool = True
) -> Iterator[T]:
    """Results in the jobs' order, or else as they come, so that a long job holds up no others."""
    n_threads, called_off = n_threads or n_cores(), threading.Event()
    pool = ThreadPoolExecutor(n_threads, initializer=heed, initargs=(called_off,))
    hear_interrupts()
    try:
        yield from (_in_order if ordered else _as_done)(map(pool.submit, jobs), 2 * n_threads)
    finally:
        called_off.set()
        pool.shutdown(wait=not is_ending(), cancel_futures=True)


def in_processes(
    jobs: Iterable[Callable[[], T]], n_workers: int, n_processes: int | None = None
) -> Iterator[T]:
    """Results in the jobs' order, from `n_workers` threads in all."""
    from loky import ProcessPoolExecutor

    n_processes = n_processes or -(-n_workers // THREADS_PER_PROCESS)
    n_threads = -(-n_workers // n_processes)
    bundles = _bundles(iter(jobs), n_processes, 2 * n_threads)
    pool = ProcessPoolExecutor(n_processes, initializer=end_with_parent, initargs=(os.getpid(),))
    hear_interrupts()
    try:
        futures = (pool.submit(_run_bundle, bundle, n_threads) for bundle in bundles)
        for results in _in_order(futures, 2 * n_processes):
            yield from results
    except BrokenExecutor:
        raise WorkerLost(
            "A worker process died, perhaps for lack of memory. Run again to resume."
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _bundles(jobs: Iterator[T], n_processes: int, size: int) -> Iterator[list[T]]:
    """Of at most `size` jobs; the last are smaller, so that few processes stand idle."""
    while dealt := list(islice(jobs, n_processes * size)):
        each = -(-len(dealt) // n_processes)
        yield from (dealt[first : first + each] for first in range(0, len(dealt), each))


def _in_order(futures: Iterator[Future[T]], n_ahead: int) -> Iterator[T]:
    """Submits no further ahead than needed, so that memory does not grow with the work."""
    pending = deque(islice(futures, n_ahead))
    while pending:
        yield pending.popleft().result()
        pending.extend(islice(futures, 1))


def _as_done(futures: Iterator[Future[T]], n_ahead: int) -> Iterator[T]:
    pending = set(islice(futures, n_ahead))
    while pending:
        done, pending = wait(pending, return_when=FIRST_COMPLETED)
        yield from (each.result() for each in done)
        pending.update(islice(futures, len(done)))


def _run_bundle(jobs: list[Callable[[], T]], n_threads: int) -> list[T]:
    return list(in_threads(jobs, n_threads))
