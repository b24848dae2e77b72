"""The steps that a run is made of. A flow replaces each with a task that calls the same."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from flows.stages.checks.stage import check_best
from flows.stages.disorder.ordering import with_orderings
from flows.stages.espresso.stage import calculate_best
from flows.stages.force_fields import ForceFieldChoice, choose_force_field
from flows.stages.generating import generate_snapshot
from flows.stages.rank.run import PendingRun, draft_run
from flows.stages.relax.stage import relax_best
from flows.stages.requests import FileRequest, ScreenRequest
from flows.stages.score.scoring import score_library
from flows.stages.train.job import train_by_name
from flows.stages.train.upkeep import SendTraining
from matformer.errors import MatformerError
from matformer.methods import Check
from matformer.methods.checks import find_checks
from storage.disk.registry import TrainingOutcome
from storage.disk.runs import Run, Work
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import check_source, fetch_source
from storage.jobs.executors import Executor, LocalExecutor
from storage.published.database import publish

OpenExecutor = Callable[[Workspace, str | None], AbstractContextManager[Executor]]


@dataclass(frozen=True)
class Steps:
    fetch: Callable[[Workspace, str], Snapshot] = fetch_source
    generate: Callable[..., Snapshot] = generate_snapshot
    train: Callable[..., TrainingOutcome] = train_by_name
    score: Callable[..., Work] = score_library
    rank: Callable[..., PendingRun] = draft_run
    relax: Callable[..., PendingRun] = relax_best
    publish: Callable[[Workspace], bool] = publish
    order: Callable[[Workspace, Snapshot, int | None], Snapshot] = with_orderings
    # What needs more than the stages have: a cluster, a Prefect server, the report.
    executor: OpenExecutor = lambda *_: nullcontext(LocalExecutor())
    send_training: SendTraining | None = None
    report: Callable[[Workspace, Run], Path | None] = lambda *_: None
    # Sources that are at hand already, by the name that the request has for them.
    given: Mapping[str, Snapshot] = field(default_factory=dict)
    calculator: Any = None  # of ASE, in place of the force field that the request names
    check: Callable[..., PendingRun] = check_best
    calculate: Callable[..., PendingRun] = calculate_best
    checks: Sequence[Check] = ()  # of a program's own, beside those that the request names

    def checks_of(self, names: Sequence[str], *, has_hull: bool) -> list[Check]:
        checks = find_checks([*names, *self.checks]) if names or self.checks else []
        for check in (each for each in checks if each.needs_hull and not has_hull):
            raise MatformerError(f"The check {check.name} needs a hull. Give one with --hull.")
        return checks

    def check_source(self, name: str) -> None:
        if name not in self.given:
            check_source(name)

    def relaxer(self, request: ScreenRequest | FileRequest) -> ForceFieldChoice:
        return choose_force_field(request.force_field, request.device, self.calculator)

    def fetcher(self, workspace: Workspace) -> Callable[[str], Snapshot]:
        """Fetches each source once."""
        return cache(lambda name: self.given.get(name) or self.fetch(workspace, name))
