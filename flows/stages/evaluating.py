"""Measuring a model on a source's labels, and perhaps against a hull."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from flows.stages.rank.references import open_hull, require_formation_energy
from flows.stages.rank.scales import check_declared_scales, check_scales
from flows.stages.rank.stability import reference_phases
from flows.stages.requests import SELF
from flows.stages.train.evaluation import Split, score_split
from flows.stages.train.label_scales import require_same_scale
from flows.stages.train.labels import Labels
from matformer.crystal.crystals import Crystals
from matformer.errors import MatformerError
from matformer.generation.guesses import Guess
from matformer.hull import Hull
from matformer.numerics.hardware import Precision
from matformer.numerics.ragged import flat_values
from matformer.trained.card import ModelCard
from matformer.trained.metrics import measure, measure_against_hull
from storage.disk.registry import resolve_model
from storage.disk.workspace import Workspace
from storage.intake.sources import check_source, fetch_source, require_crystals
from storage.jobs.executors import LocalExecutor


def evaluate_on(
    workspace: Workspace,
    model_name: str,
    source: str,
    *,
    target: str | None = None,
    split: Split | None = None,
    split_column: str | None = None,
    guess: Guess | None = None,
    hulls: Sequence[str] = (),
    hull_column: str | None = None,
    precision: Precision = "exact",
    device: str = "auto",
) -> dict[str, Any]:
    """The figures by name."""
    model, executor = resolve_model(workspace, model_name), LocalExecutor()
    card = model.card
    if SELF in hulls:
        raise MatformerError("A model cannot be judged against its own hull. Name DFT energies.")
    for each in (source, *hulls):
        check_source(each)
    require_same_scale(card, source)
    if hulls:
        require_formation_energy(model.title, hull_column)
        check_declared_scales(card, [*hulls, source])
    with workspace.in_use():
        fetch = partial(fetch_source, workspace)
        require_crystals(workspace, snapshot := fetch(source))
        wanted = target or card.property.name
        labels = Labels(workspace, snapshot, wanted, split_column, classes=card.property.classes)
        if against := open_hull(workspace, hulls, hull_column, fetch):
            check_scales(workspace, against, model, executor, precision, device)
        scored = score_split(model, labels, executor, split, precision, device, guess)
        metrics = measure(card, scored, scored["label"].to_numpy())
        figures = {"model": card.name, "unit": card.property.error_unit}
        figures |= metrics.model_dump(exclude_none=True)
        if against:
            phases = (reference_phases(workspace, each) for each in against.references)
            figures |= _stability(card, scored, Hull(chain(*phases)))
    return figures


def _stability(card: ModelCard, scored: pl.DataFrame, hull: Hull) -> dict[str, Any]:
    atoms = Crystals.bare(*flat_values(scored.select("numbers").to_arrow()["numbers"], np.int16))
    levels = hull.decompose(atoms)["hull_energy"].to_numpy()
    return measure_against_hull(card, scored, scored["label"].to_numpy(), levels).model_dump()
