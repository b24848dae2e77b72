"""What is learned about a network once it is trained: its domain, and its held-out errors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from numpy.typing import NDArray

from matformer.graph.graphs import Graphs
from matformer.learning.examples import MIN_VALIDATION_LABELS, Dataset
from matformer.network.matformer import Matformer
from matformer.network.scaling import LabelScaling
from matformer.numerics.arrays import Floats
from matformer.numerics.hardware import fast_dtype
from matformer.trained.inference import run_network
from matformer.trained.model import Model
from matformer.trained.scores import tabulate_scores
from matformer.trust.domain import Domain, Reference
from matformer.trust.hypothetical import MIN_TRAINING_CRYSTALS, Hypothetical, Tuning

MAX_FEATURE_SAMPLES = 64_000


class Assessment(NamedTuple):
    n_labels: int
    domain: Domain
    reference: Reference
    hypothetical: Hypothetical | None
    held_out: dict[str, tuple[pl.DataFrame, Floats]]  # scores and labels of "val", and any "test"


def assess(
    network: Matformer,
    data: Dataset,
    scaling: LabelScaling,
    teacher: Model | None,
    tuning: Tuning | None,
    *,
    are_guesses: bool,
    is_seen: Callable[[Graphs], NDArray[np.bool_]] | None = None,
) -> Assessment:
    """Of several guesses at one crystal only the first counts, since they are not independent.

    What `is_seen` is not held out, and a split that has too little else is left out.
    """

    def counted(split: str) -> Iterator[tuple[Graphs, Floats]]:
        seen = np.empty(0, np.int64)
        for examples in data.read(split):
            if are_guesses:
                crystals, first = np.unique(examples.graphs.fingerprint, return_index=True)
                examples = examples.take(first[~np.isin(crystals, seen)])
                seen = np.union1d(seen, crystals)
            if is_seen and split != "train":
                examples = examples.take(np.flatnonzero(~is_seen(examples.graphs)))
            yield examples.graphs, examples.labels

    def training_graphs() -> Iterator[Graphs]:
        return (graphs for graphs, _ in counted("train"))

    fingerprints = np.concatenate([graphs.fingerprint for graphs in training_graphs()])
    n_labels, dtype = len(fingerprints), fast_dtype(network.device)
    stride = n_labels // MAX_FEATURE_SAMPLES + 1
    samples = (graphs.take(np.arange(0, len(graphs), stride)) for graphs in training_graphs())
    features = np.concatenate([run_network(network, each, dtype).features for each in samples])
    if teacher:
        fingerprints = np.append(fingerprints, teacher.reference.fingerprints)
    if data.quantity.unit != "eV/atom" or n_labels < MIN_TRAINING_CRYSTALS:
        tuning = None
    reference = Reference.of(fingerprints, features, with_landmarks=tuning is not None)
    domain = Domain.around(training_graphs, teacher.card.domain if teacher else None)

    def scored(split: str) -> tuple[pl.DataFrame, Floats]:
        scores, labels = [], []
        for graphs, values in counted(split):
            outputs = run_network(network, graphs, torch.float32)
            scores.append(tabulate_scores(outputs, graphs, scaling, domain, reference))
            labels.append(values)
        return pl.concat(scores), np.concatenate(labels)

    held_out = {split: scored(split) for split in ("val", "test") if data.sizes[split]}
    if is_seen:
        held_out = {k: v for k, v in held_out.items() if len(v[1]) >= MIN_VALIDATION_LABELS}
    hypothetical = None
    if tuning and "val" in held_out:
        hypothetical = Hypothetical.beside(held_out["val"][0], tuning)
        held_out = {split: (hypothetical.corrected(s), y) for split, (s, y) in held_out.items()}
    return Assessment(n_labels, domain, reference, hypothetical, held_out)
