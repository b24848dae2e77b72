"""From a model's scores to values, intervals and probabilities. Cheap, and free of torch."""

import math

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from matformer.card import ModelCard
from matformer.errors import MatformerError
from matformer.properties import Floats, Property

SIGNALS = ("log_error", "log_novelty")  # the columns of the scores that the calibration reads
INTERVAL = (0.05, 0.95)


def centres(quantity: Property, scores: pl.DataFrame) -> Floats:
    """The predictions as they are learned and judged: after the transform, within the bounds."""
    return quantity.bounded(scores["estimate"].to_numpy())


def signals(scores: pl.DataFrame) -> Floats:
    return scores.select(SIGNALS).to_numpy().astype(np.float64)


def choose_threshold(card: ModelCard, threshold: float | None) -> float:
    if threshold is not None and not (math.isfinite(threshold) and threshold > 0):
        raise MatformerError(f"The threshold is {threshold}. Give a number above 0.")
    return card.threshold if threshold is None else threshold


def describe(card: ModelCard, scores: pl.DataFrame, threshold: float | None = None) -> pl.DataFrame:
    """`value`, `lower` and `upper` (a 90% interval) in the property's unit, and `p_within`."""
    quantity, calibration = card.property, card.calibration
    centre, scale = centres(quantity, scores), calibration.scale(signals(scores))
    reach = choose_threshold(card, threshold) / scale
    below, above = (calibration.quantile(level) for level in INTERVAL)
    return pl.DataFrame(
        {
            "value": quantity.from_learned(centre),
            "lower": quantity.from_learned(centre + scale * min(below, 0)),
            "upper": quantity.from_learned(centre + scale * max(above, 0)),
            "p_within": calibration.share_below(reach) - calibration.share_below(-reach),
        }
    )


def probability_below(card: ModelCard, scores: pl.DataFrame, limits: ArrayLike) -> Floats:
    """The calibrated chance that each true value is at most its limit, in the property's unit."""
    gaps = card.property.to_learned(np.asarray(limits, np.float64)) - centres(card.property, scores)
    return card.calibration.share_below(gaps / card.calibration.scale(signals(scores)))
