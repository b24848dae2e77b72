"""Fine-tuning the model that chooses a campaign's candidates, on what the campaign has measured."""

from typing import NamedTuple

import polars as pl
import xxhash

from flows.stages.campaign.context import Context
from flows.stages.campaign.record import BEST_ENERGY
from flows.stages.pipeline import Pipeline
from flows.stages.rank.references import FORMATION_ENERGY
from flows.stages.refine.shortlist import CELL, INITIAL
from flows.stages.requests import TrainRequest
from matformer.learning.examples import TooFewLabels
from matformer.properties import MP_GGA
from matformer.relaxation.descent import Termination
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
from storage.disk.batch import Batch
from storage.disk.registry import (
    ModelName,
    StoredModel,
    TrainingOutcome,
    bundled_model,
    read_name,
    resolve_model,
)
from storage.disk.snapshots import Origin
from storage.intake.sources import current_snapshot

LEAST_LABELS = 300
GROWTH = 1.5  # by which the labels must have grown since the last training
DFT_WEIGHT = 20  # a DFT energy brings the next training as much nearer as so many relaxations
EPOCHS = 3


class Learned(NamedTuple):
    model: StoredModel
    n_learned: int  # the weight of the labels at the last training
    news: list[str]


def model_name(campaign: str) -> str:
    return f"campaign-{campaign}"


def labels_of(record: pl.DataFrame) -> pl.DataFrame:
    """Each relaxed candidate with the energy of its crystal: DFT's, or else a model's label."""
    calculated = record.select(crystal="id", by_dft="dft_energy")
    rows = record.filter(ending=Termination.CONVERGED).with_columns(
        crystal=pl.coalesce("copy_of", "id")
    )
    rows = rows.join(calculated, on="crystal", how="left", maintain_order="left")
    is_calculated = pl.col("by_dft").is_not_null()
    return rows.select(
        *("id", *CELL, *INITIAL),
        pl.coalesce("by_dft", BEST_ENERGY).alias(FORMATION_ENERGY),
        labelled_by=pl.when(is_calculated).then(pl.lit("DFT")).otherwise("force_field"),
    ).drop_nulls(FORMATION_ENERGY)


def fine_tuned(context: Context, steps: Pipeline, record: pl.DataFrame, n_learned: int) -> Learned:
    """Train if that is due. The new model serves only if it beats the old on held-out crystals."""
    workspace, name = context.given.workspace, model_name(context.campaign.name)
    bundled = bundled_model(workspace, GGA_UNRELAXED_MODEL)
    if not context.settings.fine_tune:
        return Learned(bundled, n_learned, [])
    rounds = context.campaign.rounds()
    current = resolve_model(workspace, name) if rounds and read_name(workspace, name) else bundled
    labels = labels_of(record)
    weight = len(labels) + DFT_WEIGHT * record["dft_energy"].count()
    if len(labels) < LEAST_LABELS or weight < GROWTH * n_learned:
        return Learned(current, n_learned, [])
    if not read_name(workspace, name):  # so that the first new model has to win its place too
        first = bundled.card.model_id
        outcome = TrainingOutcome(name=name, status="reused", message="", in_service=first)
        ModelName(name=name, in_service=first, recipe="", data_hash="", outcome=outcome).save(
            workspace
        )
    judges = ", ".join(labels["labelled_by"].unique().sort())
    origin = Origin(
        name=f"campaign {context.campaign.name}",
        version=xxhash.xxh3_64_hexdigest(repr(labels["id", FORMATION_ENERGY].rows()).encode()),
        energy_scale=MP_GGA,
        credit=f"Labels by {judges}; a force field's are model-labelled",
    )
    source = current_snapshot(workspace, origin, lambda: [Batch(labels.to_arrow())])
    # Always from the bundled model, so that errors do not add up, and a killed round reuses it.
    request = TrainRequest(
        name=name,
        init=str(bundled.folder),
        epochs=EPOCHS,
        unrelaxed=True,
        retrain_share=0.01,
        device=context.given.force_field.device,  # type: ignore[arg-type]
    )
    try:
        outcome = steps.train(workspace, source, request, context.given.executor)
    except TooFewLabels as error:
        return Learned(current, n_learned, [f"The model was not fine-tuned. {error}"])
    return Learned(resolve_model(workspace, name), weight, [outcome.message])
