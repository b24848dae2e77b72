import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import numpy as np

from flows.stages.refine.runner import _Task, measure_job
from matformer.crystal.crystals import Crystal
from matformer.numerics.processes import heed
from matformer.relaxation.force_field import Cell, ForceFieldFault
from matformer.relaxation.symmetries import Symmetries


def test_a_job_that_is_called_off_asks_for_no_more_forces_and_stores_no_failure(tmp_path):
    called_off, asked = threading.Event(), []

    def respond(cells):
        asked.append(cells)
        called_off.set()
        return [ForceFieldFault("none")]

    def measure(crystal, _):
        for _ in range(100):
            with suppress(ForceFieldFault):
                yield Cell(crystal, Symmetries.none(1))
        return {}

    crystal = Crystal(3 * np.eye(3), np.array([29]), np.zeros((1, 3)))
    choice = SimpleNamespace(open=lambda: SimpleNamespace(respond=respond), batch_atoms=lambda: 1)
    job = SimpleNamespace(measure=measure), [_Task(bytes(16), crystal, {})], choice, tmp_path
    with ThreadPoolExecutor(1, initializer=heed, initargs=(called_off,)) as pool:
        assert isinstance(pool.submit(measure_job, *job).exception(), CancelledError)
    assert len(asked) == 1 and not any(tmp_path.iterdir())
