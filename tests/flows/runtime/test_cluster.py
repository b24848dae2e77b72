import subprocess
import time
from contextlib import ExitStack
from functools import partial

import pytest

from flows.runtime import cluster
from flows.runtime.cluster import choose_executor
from matformer.errors import MatformerError
from storage.disk import plans
from storage.disk.workspace import Workspace
from tests.libraries import newest_rows, screen, wait_until, write_library
from tests.processes import DASK, DASK_ON_LOOPBACK, free_port, started

distributed = pytest.importorskip("distributed")


@pytest.fixture(autouse=True)
def own_prefect_home(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect"))


def n_models_loaded():
    from flows.stages.score.loaded import _loaded

    return _loaded.cache_info().misses


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_rows(workspace, tmp_path, rows, monkeypatch):
    monkeypatch.setattr(plans, "MIN_JOB_ATOMS", 100)
    library = write_library(tmp_path / "library.parquet", rows[:400])
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    with ExitStack() as stack:

        def start(*command):
            return stack.enter_context(
                started(*DASK, *command, *DASK_ON_LOOPBACK, stderr=subprocess.DEVNULL)
            )

        scheduler = start("scheduler", "--port", port)
        workers = [start("worker", address, "--nthreads", 2, "--no-nanny") for _ in range(2)]
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        wait_until(lambda: len(client.nthreads()) == 2, "the workers")
        executor = stack.enter_context(choose_executor(workspace, address))

        class Sabotaged:
            def run(self, jobs, n_crystals):
                jobs = list(jobs)
                for n_done, result in enumerate(executor.run(jobs, n_crystals)):
                    if n_done == 1:
                        workers[0].kill()
                    yield result

        run = screen(workspace, library, executor=Sabotaged())
        assert workers[0].poll() is not None
        assert list(client.run(n_models_loaded).values()) == [1]
        with (
            choose_executor(Workspace(tmp_path / "unshared"), address) as astray,
            pytest.raises(MatformerError, match="A Dask worker cannot see"),
        ):
            list(astray.run([int], 1))

        results = executor.run([partial(time.sleep, 0.2)] * 100, 100)
        next(results)
        scheduler.kill()
        with pytest.raises(MatformerError, match="The Dask scheduler went away"):
            list(results)

    local = Workspace(tmp_path / "local")
    assert screen(local, library).work == run.work
    assert newest_rows(workspace) == newest_rows(local)


def test_a_scheduler_that_does_not_answer_is_named(workspace, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        pytest.raises(MatformerError, match=f"No Dask scheduler answers at {address}"),
        choose_executor(workspace, address),
    ):
        pass
