"""Running jobs on several cores, in their order and with a bounded number under way."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future

from matformer.errors import MatformerError
from matformer.numerics.processes import end_with_parent
from storage.disk.batch import Batch
from storage.readers.inputs import Input
from storage.readers.jobs import Job, run_jobs, split
from storage.readers.limits import MIB
from storage.readers.parts import Part

Chunk = list[Input | Part | None]

CHUNK_JOBS = 256
CHUNK_BYTES = 8 * MIB
JOBS_BEFORE_WORKERS = 8192  # fewer are read sooner than processes start
CHUNKS_A_WORKER = 3  # sent ahead
CHUNKS_AHEAD = 16  # read here while an earlier one is awaited, as when workers start


class Pool:
    """Chunks do not depend on the number of workers, so neither do the batches.

    This process is one of the workers: it reads a chunk whenever the others have enough to do.
    """

    def __init__(self, n_files: int, n_workers: int, batch_size: int) -> None:
        self._n_workers = n_workers
        self._batch_size = batch_size
        self._executor: Executor | None = None
        self._sent: list[Future[list[Batch | int]]] = []
        self._n_files = n_files
        self._n_jobs = 0  # so far; a file may turn out to hold many

    def run(self, jobs: Iterable[Job]) -> Iterator[Batch]:
        under_way: deque[tuple[Chunk, Future[list[Batch | int]]]] = deque()
        most = CHUNKS_A_WORKER * (self._n_workers - 1) + CHUNKS_AHEAD
        for chunk in _chunks(jobs):
            if isinstance(chunk, Batch):
                under_way.append(([], _done([chunk])))
            else:
                under_way.append((chunk, self._submit(chunk)))
            while under_way and (under_way[0][1].done() or len(under_way) > most):
                yield from self._collect(*under_way.popleft())
        while under_way:
            yield from self._collect(*under_way.popleft())

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(wait=True, kill_workers=True)  # type: ignore[call-arg]

    def _submit(self, chunk: Chunk) -> Future[list[Batch | int]]:
        self._n_jobs += len(chunk)
        self._sent = [future for future in self._sent if not future.done()]
        are_busy = len(self._sent) >= CHUNKS_A_WORKER * (self._n_workers - 1)
        if are_busy or max(self._n_files, self._n_jobs) <= JOBS_BEFORE_WORKERS:
            return _done(run_jobs(chunk, self._batch_size))
        if self._executor is None:
            # loky neither forks a process that has threads nor imports the user's script again.
            from loky import ProcessPoolExecutor

            self._executor = ProcessPoolExecutor(
                self._n_workers - 1,
                initializer=end_with_parent,
                initargs=(os.getpid(),),
                env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        self._sent.append(self._executor.submit(run_jobs, chunk, self._batch_size))
        return self._sent[-1]

    def _collect(self, chunk: Chunk, future: Future[list[Batch | int]]) -> Iterator[Batch]:
        for result in future.result():
            if isinstance(result, Batch):
                yield result
            elif isinstance(file := chunk[result], Input):
                yield from self.run(split(file, self._batch_size))


def run_in_order(
    jobs: Iterable[Job], n_files: int, n_workers: int, batch_size: int
) -> Iterator[Batch]:
    pool = Pool(n_files, n_workers, batch_size)
    try:
        yield from pool.run(jobs)
    except BrokenExecutor:
        raise MatformerError(
            "A process that reads files was killed, perhaps for lack of memory. Run it again."
        ) from None
    finally:
        pool.close()


def _chunks(jobs: Iterable[Job]) -> Iterator[Chunk | Batch]:
    chunk: Chunk = []
    size = 0
    for job in jobs:
        if isinstance(job, Part):
            size += job.size
        elif isinstance(job, Input) and isinstance(job.content, bytes):
            size += len(job.content)
        if not isinstance(job, Batch):
            chunk.append(job)
        if chunk and (isinstance(job, Batch) or len(chunk) >= CHUNK_JOBS or size >= CHUNK_BYTES):
            yield chunk
            chunk, size = [], 0
        if isinstance(job, Batch):
            yield job
    if chunk:
        yield chunk


def _done(results: list[Batch | int]) -> Future[list[Batch | int]]:
    future: Future[list[Batch | int]] = Future()
    future.set_result(results)
    return future
