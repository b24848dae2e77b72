"""Training on a reference set, with no workspace."""

from functools import cache
from pathlib import Path

import pyarrow as pa

from matformer.crystal.crystals import Crystals
from matformer.generation.guesses import guessed_examples
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.learning.examples import Examples, Shard
from matformer.learning.request import TrainingRequest
from matformer.learning.training import Progress, train_model
from matformer.properties import column_values
from matformer.trained.card import ModelCard
from storage.jobs.progress import ProgressBar


def labelled_shards(
    table: pa.Table, column: str, split_column: str, graph: GraphSettings
) -> list[Shard]:
    """Built when first used, and then kept in memory."""
    crystals, split = Crystals.from_arrow(table), table[split_column].to_numpy()
    labels = column_values(column, table[column].to_numpy())
    if graph.estimated_volume:
        return [cache(job) for job in guessed_examples(crystals, labels, split, graph)]
    return [cache(lambda: Examples(build_graphs(crystals, graph), labels, split))]


def train_with_progress(shards: list[Shard], request: TrainingRequest, folder: Path) -> ModelCard:
    """Writes `folder/model`, and resumes from `folder/checkpoint`."""
    with ProgressBar(f"Training {request.name}") as bar:

        def show(at: Progress) -> None:
            bar.move_to(at.step, at.n_steps, f"epoch {at.epoch}, validation MAE {at.val_mae}")

        return train_model(shards, request, folder / "model", folder / "checkpoint", show)
