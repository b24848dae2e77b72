"""`check`, `calculate` and `search` from end to end. The commands, flows and Python call these."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from flows.stages.checks.files import check_files
from flows.stages.espresso.files import calculate_files
from flows.stages.given import GivenSources
from flows.stages.options import listed
from flows.stages.requests import CalculateRequest, CheckRequest, FileRequest, SearchRequest
from flows.stages.steps import Steps
from matformer.errors import MatformerError
from storage.disk.workspace import Workspace


def run_check(request: CheckRequest, steps: Steps) -> pl.DataFrame:
    checks = steps.checks_of(listed(request.checks), has_hull=bool(request.hulls))
    if not checks:
        raise MatformerError(f"Name a check. {CheckRequest.meaning('checks')}")
    with _sources(request, steps, request.paths) as given:
        return check_files(request, given, checks)


def run_calculation(request: CalculateRequest, steps: Steps) -> pl.DataFrame:
    with _sources(request, steps, [*request.paths, *listed(request.known)]) as given:
        return calculate_files(request, given)


def run_search(request: SearchRequest, steps: Steps) -> pl.DataFrame:
    from flows.stages.search.results import search_structures  # imports torch

    with _sources(request, steps, listed(request.prototype_source)) as given:
        return search_structures(request, given)


@contextmanager
def _sources(request: FileRequest, steps: Steps, names: list[str]) -> Iterator[GivenSources]:
    for name in (*names, *request.hulls):
        steps.check_source(name)
    workspace, choice = Workspace(request.workspace), steps.relaxer(request)
    with workspace.in_use(), steps.executor(workspace, request.dask_scheduler) as executor:
        yield GivenSources(workspace, steps.fetcher(workspace), choice, executor)
