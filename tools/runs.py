"""Training on a reference set, with no workspace."""

import json
from functools import cache
from pathlib import Path

import pyarrow as pa

from matformer.crystal.crystals import Crystals
from matformer.files import write_whole
from matformer.generation.guesses import guessed_examples
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.learning.examples import Examples, Shard
from matformer.learning.request import TrainingRequest
from matformer.learning.training import Progress, train_model
from matformer.properties import column_values
from matformer.trained.card import ModelCard
from storage.jobs.progress import ProgressBar

CURVE = "curve.json"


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
    """Writes `folder/model` and the learning curve, and resumes from `folder/checkpoint`."""
    curve = read_curve(folder)

    def note(epoch: int, val_mae: float | None) -> None:
        if epoch and val_mae is not None and curve.get(epoch) != val_mae:
            curve[epoch] = val_mae
            with write_whole(folder / CURVE) as partial:
                partial.write_text(json.dumps(curve))

    with ProgressBar(f"Training {request.name}") as bar:

        def show(at: Progress) -> None:
            bar.move_to(at.step, at.n_steps, f"epoch {at.epoch}, validation MAE {at.val_mae}")
            note(at.epoch - 1, at.val_mae)

        card = train_model(shards, request, folder / "model", folder / "checkpoint", show)
    if "val" in card.metrics:
        note(card.training.epochs, card.metrics["val"].mae)
    return card


def read_curve(folder: Path) -> dict[int, float]:
    """The validation MAE after each epoch. The last is that of the weights that were kept."""
    if not (folder / CURVE).exists():
        return {}
    return {int(epoch): mae for epoch, mae in json.loads((folder / CURVE).read_text()).items()}
