"""`--dft N`: the best new crystals of a ranking, calculated and ranked again."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import ndtri

from flows.stages.espresso.placing import JUDGE, calculate_reactions, describe_placed, placed_rows
from flows.stages.espresso.reactions import plan_reactions, require_structures
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.refined import for_refined_cells, scored_cells, top_cells, with_refined
from flows.stages.rank.run import PendingRun
from matformer.methods.espresso import Espresso
from matformer.properties import MP_GGA
from matformer.trained.card import ModelCard
from matformer.trust.calibration import ENOUGH_LABELS, Calibration
from storage.disk.registry import StoredModel
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor
from storage.published.schema import TABLES

FILLED = ("judged_by",)
DEVIATION = 0.02  # eV/atom, of a distance by pw.x from that by the hull's own code; docs/figures.md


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
        scores = scores.drop("added_error", strict=False)
        card = card.model_copy(update={"calibration": _normal(DEVIATION), "stability": None})
        return card, scores.with_columns(estimate=done["formation_energy"], in_domain=True)

    if len(done):
        marks = {"judged_by": pl.lit(JUDGE), "force_field": pl.lit(choice.name)}
        models = [for_refined_cells(workspace, model) for model in models]
        cells = scored_cells(
            workspace, pending, done, models, weigh, marks, executor, choice.device
        )
        pending = with_refined(workspace, pending, JUDGE, cells)
    pending = pending.with_table(
        "calculations", rows.select(list(TABLES["calculations"].columns)[1:])
    )
    pending = pending.with_run(notes=(*pending.run.notes, describe_placed(rows)))
    return pending.ranked_again(workspace, *FILLED)


def has_corrections(card: ModelCard) -> bool:
    """Whether a model's energies have the MP2020 corrections."""
    return card.source.energy_scale == MP_GGA


def _normal(deviation: float) -> Calibration:
    levels = np.linspace(0.005, 0.995, 199)
    return Calibration(
        n_labels=ENOUGH_LABELS,
        exponents=(0, 0),
        signal_range=((0, 0), (0, 0)),
        levels=tuple(levels),
        quantiles=tuple(deviation * ndtri(levels)),
    )
