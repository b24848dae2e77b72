"""Relaxing the best of a `PendingRun`, as the second and third releases offered it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from flows.compat.pending_runs import PendingRun
from flows.compat.refined_cells import Weigh, scored_cells, with_refined
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.references import FORMATION_ENERGY
from flows.stages.refine.cells import as_library, for_refined_cells, scores_of
from flows.stages.refine.choosing import best_unrelaxed, next_to_relax
from flows.stages.refine.judge import weighed, with_network
from flows.stages.refine.relax import relax_rows, relaxations_of
from flows.stages.refine.run import LEAST_ROUND, MOST_HOPEFULS, N_HOPEFULS, N_ROUNDS
from flows.stages.refine.shortlist import IS_SOUND, Shortlist
from matformer.properties import MP_GGA
from matformer.relaxation.calibration import EnergyCalibration
from matformer.relaxation.descent import Termination
from matformer.trained.estimates import describe
from storage.disk.registry import StoredModel
from storage.disk.runs import RunRelaxation
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor

JUDGE = "force field"
FILLED = ("relaxed", "force_field")  # the columns that only this stage gives a meaning


def relax_best(
    workspace: Workspace,
    draft: PendingRun,
    models: Sequence[StoredModel],
    n_wanted: int,
    relaxer: ForceFieldChoice,
    executor: Executor,
) -> PendingRun:
    """Only against a hull of DFT results, and in the default order, is there anything to learn."""
    settings = draft.run.settings
    pending = draft._replace(revision=draft.revision._replace(refined_first=True))
    is_relative = bool(settings.hull and settings.hull.relative)
    learns = bool(settings.hull and not is_relative and not settings.order_by)
    size = max(n_wanted, min(MOST_HOPEFULS, N_HOPEFULS * n_wanted)) if learns else n_wanted
    hopefuls = best_unrelaxed(
        workspace, draft.run.library, draft.ranking, size, anchored=is_relative
    )
    n_wanted, n_done = min(n_wanted, len(hopefuls)), 0
    step = max(LEAST_ROUND, int(np.ceil(n_wanted / N_ROUNDS))) if learns else n_wanted
    while n_next := min(step, n_wanted - n_done):
        guesses = next_round(pending, hopefuls, n_next) if n_done else hopefuls.head(n_next)
        rows, n_computed = relax_rows(workspace, guesses, relaxer, executor)
        pending = with_relaxed(workspace, pending, rows, n_computed, models, relaxer, executor)
        n_done += n_next
    return pending.ranked_again(workspace, *FILLED)


def with_relaxed(
    workspace: Workspace,
    pending: PendingRun,
    new: pl.DataFrame,
    n_computed: int,
    models: Sequence[StoredModel],
    choice: ForceFieldChoice,
    executor: Executor,
) -> PendingRun:
    """Adds rows of `as_rows` to the run's relaxed cells."""
    run, first = pending.run, models[0].card
    is_on_scale = (first.property.name, first.source.energy_scale) == (FORMATION_ENERGY, MP_GGA)
    calibration = choice.calibration(workspace) if is_on_scale else None
    models = [for_refined_cells(workspace, model) for model in models]
    how = executor, choice.device
    scores = scores_of(workspace, as_library(workspace, run.library, new), models[0], *how)
    rows = with_network(
        new, scores["estimate"] if is_on_scale else scores["estimate"].clear(len(new))
    )
    if JUDGE in pending.measured:
        rows = pl.concat([pending.measured[JUDGE].join(rows, on="id", how="anti"), rows])
    sound = rows.filter(IS_SOUND).sort("energy", "id")
    promised = sound.select(
        "id", **dict.fromkeys(("value", "lower", "upper"), "force_field_energy")
    )
    if len(sound):
        has_opinion = pl.col("id").is_in(sound.drop_nulls("force_field_energy")["id"].implode())
        marks = {"judged_by": pl.when(has_opinion).then(pl.lit(JUDGE)).otherwise(pl.lit("network"))}
        marks["force_field"] = pl.lit(choice.name)
        weigh = weighing(calibration, sound)
        cells = scored_cells(workspace, pending, sound, models, weigh, marks, *how)
        if is_on_scale:
            judge = cells.models[0]
            promised = describe(judge.card, judge.read(0, len(sound))).with_columns(sound["id"])
        pending = with_refined(workspace, pending, JUDGE, cells)
    broken = rows.filter(pl.col("ending").is_in([Termination.COLLAPSED, Termination.EXPLODED]))
    pending = pending._replace(
        measured={**pending.measured, JUDGE: rows},
        revision=pending.revision._replace(broken=broken["id"].to_list()),
    ).with_table("relaxations", relaxations_table(rows, promised, choice.name))
    record = RunRelaxation(
        force_field=choice.name,
        network=models[0].card.name,
        has_energies=calibration is not None,
        n_asked=len(rows),
        n_computed=n_computed + (run.relaxation.n_computed if run.relaxation else 0),
        endings=dict(rows["ending"].value_counts().sort("ending").iter_rows()),
        comes_first=pending.revision.refined_first,
        file=pending.run.tables["relaxations"][0],
    )
    return pending.with_run(relaxation=record)


def next_round(pending: PendingRun, hopefuls: pl.DataFrame, size: int) -> pl.DataFrame:
    assert pending.hull
    tried, pools = pl.concat(pending.measured.values())["id"], pending.revision.refined
    found = pl.read_parquet(pools[0].read_bytes()) if pools else pl.DataFrame()
    return next_to_relax(pending.hull, tried, found, hopefuls, size)


def weighing(calibration: EnergyCalibration | None, sound: pl.DataFrame) -> Weigh:
    if calibration is None:
        return lambda card, scores: (card, scores)
    return lambda card, own: (calibration.card(card), weighed(calibration, sound, card, own))


def relaxations_table(rows: pl.DataFrame, promised: pl.DataFrame, force_field: str) -> pl.DataFrame:
    """`promised` has `id`, `value`, `lower` and `upper` of the sound ones."""
    promised = promised.select("id", "value", "lower", "upper")
    rows = rows.join(promised, on="id", how="left", maintain_order="left")
    return relaxations_of(Shortlist(rows.with_columns(force_field=pl.lit(force_field))))
