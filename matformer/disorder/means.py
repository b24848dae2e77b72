"""One score for a crystal from the scores of its orderings."""

import numpy as np
import polars as pl

from matformer.numerics.arrays import Floats, Ints
from matformer.properties import Property


def mean_scores(quantity: Property, scores: pl.DataFrame, n_orderings: int) -> pl.DataFrame:
    """A row for every `n_orderings` rows, with their standard deviation, as learned, as `spread`.

    The mean is in the domain only if every ordering is.
    """

    def grouped(name: str) -> Floats:
        return scores[name].to_numpy().reshape(-1, n_orderings)

    means = {name: grouped(name).mean(axis=1) for name in scores.columns}
    means["in_domain"] = grouped("in_domain").all(axis=1)
    means["seen_in_training"] = grouped("seen_in_training").any(axis=1)
    for name in ("log_error", "log_novelty"):  # the mean of the errors, not of their logarithms
        means[name] = np.logaddexp.reduce(grouped(name), axis=1) - np.log(n_orderings)
    centres = quantity.bounded(grouped("estimate").astype(np.float64))
    if quantity.classes:
        votes = _vote(centres.astype(np.int64), grouped("log_error"), len(quantity.classes))
        means["estimate"], means["log_error"] = votes
    else:
        means["estimate"] = quantity.to_learned(quantity.from_learned(centres).mean(axis=1))
    has_spread = n_orderings > 1 and not quantity.classes
    spread = centres.std(axis=1, ddof=1) if has_spread else np.zeros(len(centres))
    return pl.DataFrame(means).cast(scores.schema).with_columns(spread=spread)


def _vote(chosen: Ints, against: Floats, n_classes: int) -> tuple[Ints, Floats]:
    """The class of the highest mean probability, and the log odds against it."""
    sure = 1 / (1 + np.exp(np.clip(against.astype(np.float64), -30, 30)))[:, :, None]
    is_chosen = chosen[:, :, None] == np.arange(n_classes)
    chances = np.where(is_chosen, sure, (1 - sure) / (n_classes - 1)).mean(axis=1)
    best = chances.max(axis=1)
    return chances.argmax(axis=1), np.log((1 - best) / best)
