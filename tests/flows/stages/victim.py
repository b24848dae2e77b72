"""A run that meets a fault: `python -m tests.flows.stages.victim WORKSPACE SOURCE [options]`."""

import argparse
import importlib
import itertools
import os
import pkgutil
import resource
import signal
import sys

from flows.messages import cause_of
from storage.disk import plans
from storage.disk.workspace import Workspace
from storage.jobs import executors
from storage.jobs.executors import LocalExecutor
from tests.libraries import screen, train

JOB_ATOMS = 100


def die_at(place, nth):
    """Kill -9 at the start of the nth call of the function of that dotted name."""
    owner_name, _, name = place.rpartition(".")
    owner, calls = pkgutil.resolve_name(owner_name), itertools.count(1)
    function = getattr(owner, name)

    def fatal(*arguments, **options):
        if next(calls) == nth:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments, **options)

    setattr(owner, name, fatal)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("workspace", type=Workspace)
    parser.add_argument("source")
    parser.add_argument("--die-at", nargs=2)
    parser.add_argument("--largest-file", type=int)
    parser.add_argument("--train", type=int, metavar="EPOCHS")
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    plans.MIN_JOB_ATOMS = JOB_ATOMS
    executors.MIN_CRYSTALS_FOR_PROCESSES, executors.THREADS_PER_PROCESS = 0, 1
    if given.die_at:
        die_at(given.die_at[0], int(given.die_at[1]))
    if given.largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (given.largest_file, given.largest_file))
    try:
        if given.train:
            importlib.import_module("matformer.learning.fitting").CHECKPOINT_SECONDS = 0
            train(given.workspace, given.source, epochs=given.train)
        else:
            screen(given.workspace, given.source, executor=LocalExecutor(given.workers))
    except Exception as error:
        sys.exit(cause_of(error) or f"Unexplained: {error!r}")


if __name__ == "__main__":
    main()
