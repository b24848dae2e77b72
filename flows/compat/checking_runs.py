"""Checking the best of a `PendingRun`, as the third release offered it."""

from collections.abc import Sequence

import polars as pl

from flows.compat.pending_runs import PendingRun
from flows.compat.refined_cells import top_cells
from flows.compat.relaxing_runs import with_relaxed
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.stability import WORSE
from flows.stages.refine.cells import as_library
from flows.stages.refine.check import describe_checked, remedied, run_checks
from matformer.methods import Check
from storage.disk.registry import StoredModel
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor


def check_best(
    workspace: Workspace,
    pending: PendingRun,
    models: Sequence[StoredModel],
    n_wanted: int,
    checks: Sequence[Check],
    choice: ForceFieldChoice,
    executor: Executor,
) -> PendingRun:
    top = top_cells(workspace, pending, n_wanted)
    if top.is_empty():
        return pending
    checked = run_checks(workspace, checks, top, pending.hull, choice, executor)
    figures, details = checked.columns.with_columns(top["id"]), checked.details
    made, n_computed = remedied(workspace, checks, top, checked, choice, executor)
    if len(made):
        pending = with_relaxed(workspace, pending, made, n_computed, models, choice, executor)
        pending = pending.with_run(
            offspring=tuple(as_library(workspace, pending.run.library, made).shards)
        )
        pool = pl.concat(pl.read_parquet(path.read_bytes()) for path in pending.revision.refined)
        judged = pool.select("id", "duplicate_of", formation_energy=pl.col("hull_energy") + WORSE)
        made = made.join(judged, on="id", maintain_order="left")
        again = run_checks(workspace, checks, made, pending.hull, choice, executor)
        # One that is another candidate over again leaves the ranking, and its values go to that.
        new = [again.columns.with_columns(id=made[name]) for name in ("id", "duplicate_of")]
        figures = (
            pl.concat([figures, *new])
            .drop_nulls("id")
            .unique("id", keep="first", maintain_order=True)
        )
        details = pl.concat([details, again.details])
    pending = pending._replace(figures={**pending.figures, "checks": figures})
    notes = (*pending.run.notes, *describe_checked(checks, figures))
    pending = pending.with_table("check_details", details).with_run(notes=notes)
    return pending.ranked_again(workspace, *pending.run.settings.checks, "parent")
