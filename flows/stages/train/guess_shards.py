"""A source's labelled crystals as unrelaxed guesses, in graph shards that last for one job."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from flows.stages.score.graph_store import write_graphs
from flows.stages.train.labels import ExampleShard, Labels
from matformer.generation.guesses import Guess, guessed_examples
from matformer.graph.graphs import GraphSettings
from matformer.learning.examples import Examples
from storage.disk.shards import key_array
from storage.jobs.executors import in_threads
from storage.jobs.progress import ProgressBar


def guess_shards(
    labels: Labels,
    settings: GraphSettings,
    folder: Path,
    *,
    seed: int = 0,
    only: Guess | None = None,
    of_split: str | None = None,
) -> list[ExampleShard]:
    """The source's structures are held in memory meanwhile, to be grouped by prototype."""
    crystals, values, split = labels.crystals()
    jobs = guessed_examples(
        crystals,
        values,
        split,
        settings,
        seed=seed,
        only=only,
        of_split=of_split,
        kinship=labels.kinship(),
    )
    shards = []
    with ProgressBar("Making unrelaxed cells") as progress:
        for shard in in_threads(partial(_store, job, folder) for job in jobs):
            shards.append(shard)
            progress.advance(len(shard.rows))
    return shards


def _store(job: Callable[[], Examples], folder: Path) -> ExampleShard:
    examples = job()
    graphs = examples.graphs
    hashes = np.stack([graphs.fingerprint, graphs.split_hash], axis=1)  # of the relaxed crystal
    path = write_graphs(folder, graphs, key_array([row.tobytes() for row in hashes]))
    return ExampleShard(path, np.arange(len(graphs)), examples.labels, examples.split)
