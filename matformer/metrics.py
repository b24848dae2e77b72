"""How far predictions are from labels, and whether their promises held."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from matformer.card import Metrics, ModelCard
from matformer.errors import MatformerError
from matformer.estimates import centres, choose_threshold, describe
from matformer.properties import Floats

EWT_THRESHOLDS = (0.01, 0.02, 0.05, 0.1)


def energy_within(errors: Floats, thresholds: Iterable[float]) -> dict[str, float]:
    """EwT: the share of absolute errors that are at most each threshold."""
    return {f"{limit:g}": float(np.mean(np.abs(errors) <= limit)) for limit in sorted(thresholds)}


def measure(
    card: ModelCard, scores: pl.DataFrame, labels: Floats, threshold: float | None = None
) -> Metrics:
    """`labels` are in the property's unit; missing and unusable ones are skipped."""
    threshold = choose_threshold(card, threshold)
    learned = card.property.to_learned(labels)
    usable = ~np.isnan(learned)
    if not usable.any():
        raise MatformerError(f"No crystal has a usable {card.property.name}. Check the column.")
    scores, labels = scores.filter(usable), labels[usable]
    errors = centres(card.property, scores) - learned[usable]
    promised = describe(card, scores, threshold)
    covered = (promised["lower"].to_numpy() <= labels) & (labels <= promised["upper"].to_numpy())
    return Metrics(
        n=len(errors),
        mae=np.abs(errors).mean(),
        rmse=np.sqrt(np.square(errors).mean()),
        median_error=np.median(errors),
        ewt=energy_within(errors, {*EWT_THRESHOLDS, threshold}),
        threshold=threshold,
        coverage=covered.mean(),
        mean_p_within=promised["p_within"].to_numpy().mean(),
    )
