"""`matformer relax` as the second and third releases offered it, before it had a request."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import polars as pl

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.on_files import guesses_of, relax_given, relaxed_table, usable_library
from flows.stages.refine.given import GivenSources
from flows.stages.refine.judge import Judge
from flows.stages.refine.relax import Relax
from flows.stages.refine.shortlist import Shortlist
from flows.stages.requests import RelaxRequest
from matformer.choices import AUTO
from matformer.methods.relaxation import Relaxation
from matformer.trained.catalogue import GGA_MODEL
from storage.disk.registry import bundled_model
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import check_source, fetch_source
from storage.jobs.executors import Executor


def relax_files(
    workspace: Workspace,
    sources: Sequence[str],
    output: Path,
    relaxer: ForceFieldChoice,
    executor: Executor,
    *,
    orderings: int | None = None,
    keep_cell: bool = False,
) -> pl.DataFrame:
    """Write a row for each usable crystal, and give those rows."""
    for source in sources:
        check_source(source)
    relaxer.check()
    request = RelaxRequest(list(sources), orderings, keep_cell, output=output)
    with workspace.in_use():
        return relax_given(request, _given(workspace, relaxer, executor))


def given_crystals(
    workspace: Workspace,
    sources: Sequence[str],
    orderings: int | None,
    executor: Executor,
    device: str,
) -> Snapshot:
    given = _given(workspace, ForceFieldChoice(AUTO, device), executor)
    return usable_library(given, sources, orderings)


def relax_library(
    workspace: Workspace,
    library: Snapshot,
    choice: ForceFieldChoice,
    executor: Executor,
    method: Relaxation = Relaxation(),  # noqa: B008
) -> pl.DataFrame:
    given = _given(workspace, choice, executor)
    relaxed = Relax(given.resources, method)(Shortlist.of(guesses_of(given, library)))
    judge = Judge(given.resources, bundled_model(workspace, GGA_MODEL))
    return relaxed_table(judge(relaxed), library)


def _given(workspace: Workspace, choice: ForceFieldChoice, executor: Executor) -> GivenSources:
    return GivenSources(workspace, partial(fetch_source, workspace), choice, executor)
