"""The cells that a source's crystals were relaxed from, where it has them as `initial_` columns."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from flows.stages.score.graph_store import write_graphs
from flows.stages.train.guess_shards import guess_shards
from flows.stages.train.labels import ExampleShard, Labels
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.errors import CrystalError, MatformerError
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.learning.splits import hash_split
from storage.disk.shards import key_array, read_columns
from storage.readers.tabular.native import native_batch

_NAMES = STRUCTURE_SCHEMA.names


def has_guesses(labels: Labels) -> bool:
    return all(f"initial_{name}" in labels.source.columns for name in _NAMES)


def unrelaxed_shards(
    labels: Labels, settings: GraphSettings, folder: Path, seed: int
) -> list[ExampleShard]:
    """To train on. Where there are real guesses, they alone stand for the held-out crystals."""
    if not has_guesses(labels):
        return guess_shards(labels, settings, folder, seed=seed)
    made_up = guess_shards(labels, settings, folder, seed=seed, of_split="train")
    return [*made_up, *given_shards(labels, settings, folder)]


def given_shards(labels: Labels, settings: GraphSettings, folder: Path) -> list[ExampleShard]:
    """Each labelled crystal as its guess, or as it is if it has none that is usable."""
    stored = [labels.source.columns[f"initial_{name}"] for name in _NAMES]
    shards = []
    for part in labels.in_source():
        table = read_columns(part.path, [*_NAMES, *stored], part.rows)
        cells = Crystals.from_arrow(table)
        guesses = _usable(table.select(stored).rename_columns(_NAMES), cells, labels)
        # A guess is its crystal, for `seen_in_training` and for the split.
        relaxed = build_graphs(cells, GraphSettings(n_neighbours=1, pattern=False))
        relaxed = part.kinship.on_one_side(relaxed) if part.kinship else relaxed
        graphs = build_graphs(guesses, settings)
        graphs = replace(graphs, fingerprint=relaxed.fingerprint, split_hash=relaxed.split_hash)
        hashes = np.stack([relaxed.fingerprint, relaxed.split_hash], axis=1)
        keys = key_array([row.tobytes() for row in hashes])
        split = hash_split(relaxed) if part.split is None else part.split
        path = write_graphs(folder, graphs, keys)
        shards.append(ExampleShard(path, np.arange(len(cells)), part.labels, split, part.kinship))
    return shards


def _usable(guesses: pa.Table, cells: Crystals, labels: Labels) -> Crystals:
    rows = [str(row) for row in range(len(cells))]
    try:
        sound = native_batch(rows, guesses, "").table
    except CrystalError as error:
        raise MatformerError(
            f"In the unrelaxed structures of {labels.source.origin.name}, {error}"
        ) from None
    crystals = Crystals.from_arrow(sound)
    places = {int(row): place for place, row in enumerate(sound["id"].to_pylist())}
    return Crystals.stack(
        crystals[places[row]] if row in places else cells[row] for row in range(len(cells))
    )
