"""Calculating the best of a `PendingRun`, as the third release offered it."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from flows.compat.pending_runs import PendingRun
from flows.compat.refined_cells import scored_cells, top_cells, with_refined
from flows.stages.dft.espresso.energies import calculate_reactions, describe_placed, placed_rows
from flows.stages.dft.espresso.library import add_results, with_settings
from flows.stages.dft.espresso.reactions import plan_reactions, require_structures
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.pool import BY_DFT
from flows.stages.refine.cells import for_refined_cells
from flows.stages.refine.judge import DFT_DEVIATION
from matformer.espresso.settings import Settings
from matformer.methods.espresso import Espresso
from matformer.trained.card import ModelCard
from matformer.trained.estimates import with_measured
from storage.disk.registry import StoredModel
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor
from storage.published.schema import TABLES

FILLED = ("judged_by",)


def calculate_best(
    workspace: Workspace,
    pending: PendingRun,
    models: Sequence[StoredModel],
    n_wanted: int,
    method: Espresso,
    choice: ForceFieldChoice,
    executor: Executor,
) -> PendingRun:
    sources, hull = require_structures(pending.sources), pending.hull
    top = top_cells(workspace, pending, n_wanted, "known IS NOT true")
    if top.is_empty() or not hull:
        return pending.ranked_again(workspace, *FILLED)
    reactions = plan_reactions(workspace, top, sources, hull, method.how, choice, executor)
    lookup = calculate_reactions(workspace, reactions, method, executor)
    rows = placed_rows(reactions, lookup, scale=models[0].card.source.energy_scale)
    done = rows.hstack(top.select("origin")).drop_nulls("formation_energy").sort("formation_energy")

    def weigh(card: ModelCard, scores: pl.DataFrame) -> tuple[ModelCard, pl.DataFrame]:
        return card, with_measured(scores, done["formation_energy"], DFT_DEVIATION)

    if len(done):
        marks = {"judged_by": pl.lit(BY_DFT), "force_field": pl.lit(choice.name)}
        models = [for_refined_cells(workspace, model) for model in models]
        cells = scored_cells(
            workspace, pending, done, models, weigh, marks, executor, choice.device
        )
        pending = with_refined(workspace, pending, BY_DFT, cells)
    pending = pending.with_table(
        "calculations", rows.select(list(TABLES["calculations"].columns)[1:])
    )
    pending = pending.with_run(notes=(*pending.run.notes, describe_placed(rows)))
    return pending.ranked_again(workspace, *FILLED)


def write_results_file(output: Path, rows: pl.DataFrame, scale: str, settings: Settings) -> None:
    add_results(output, with_settings(rows, settings), scale)
