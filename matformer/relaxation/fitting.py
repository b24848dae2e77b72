"""Fitting a force field's energies, and its weight beside the network, to DFT's."""

import numpy as np
import polars as pl

from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.energies.corrections import mp2020_corrections
from matformer.numerics.arrays import Floats
from matformer.numerics.regression import least_deviations
from matformer.relaxation.calibration import EnergyCalibration, combine
from matformer.trained.card import ModelCard
from matformer.trained.estimates import describe
from matformer.trained.recalibration import with_trust

EVEN_WIDTHS = np.geomspace(0.01, 1, 21)  # eV/atom
RIDGES = (1e-2, 3.0, 30.0, 300.0, 3e3)  # how hard the offsets are pulled towards the usual ones
N_FOLDS = 5
DOUBT_RIDGE = 3.0


def fit_energies(
    cells: Crystals,
    energies: Floats,
    labels: Floats,
    usual: dict[str, float],
    network: tuple[ModelCard, pl.DataFrame],
    levels: Floats | None = None,
) -> tuple[EnergyCalibration, dict[str, float]]:
    """With the cross-validated MAE of the force field, the network and both.

    `energies` are its own, of the `cells` that it relaxed, and `labels` DFT's formation energies.
    `usual` offsets serve as far as the labels agree with them. `levels` are a hull's energies.
    """
    shares, corrections = element_shares(cells), mp2020_corrections(cells)
    start = np.array([usual.get(symbol, 0) for symbol in SYMBOLS])
    folds = np.arange(len(cells)) % N_FOLDS

    def held_out(has_corrections: bool, ridge: float) -> tuple[Floats, Floats]:
        """The errors of crystals that their offsets were not fitted on, and the offsets of all."""
        misses = labels - energies - corrections * (not has_corrections) - shares @ start
        errors = np.empty(len(cells))
        for rows in (folds == fold for fold in range(N_FOLDS)):
            fitted = least_deviations(shares[~rows], misses[~rows], ridge)
            errors[rows] = shares[rows] @ fitted - misses[rows]
        return errors, start + least_deviations(shares, misses, ridge)

    fits = {(has, ridge): held_out(has, ridge) for has in (False, True) for ridge in RIDGES}
    has_corrections, ridge = min(fits, key=lambda key: np.abs(fits[key][0]).mean())
    errors, offsets = fits[has_corrections, ridge]
    is_set = shares.any(axis=0) | ((start != 0) & (ridge > RIDGES[0]))
    card, scores = network

    def both(width: float) -> pl.DataFrame:
        return combine(card, scores, labels + errors, width)

    def error_of(scores: pl.DataFrame) -> float:
        return float(np.abs(scores["estimate"].to_numpy() - labels).mean())

    width = float(min(EVEN_WIDTHS, key=lambda width: error_of(both(width))))
    promised = describe(with_trust(card, both(width), labels, None), both(width))
    sizes = (promised["value"] - labels).abs() + 0.002
    surprises = np.log((sizes / (promised["upper"] - promised["lower"])).to_numpy())
    gram = shares.T @ shares + DOUBT_RIDGE * np.eye(shares.shape[1])
    doubts = np.linalg.solve(gram, shares.T @ (surprises - surprises.mean())).round(2)
    weighed = combine(card, scores, labels + errors, width, shares @ doubts)
    trusted = with_trust(card, weighed, labels, levels)
    calibration = EnergyCalibration(
        offsets={SYMBOLS[z]: round(offsets[z], 4) for z in np.flatnonzero(is_set)},
        even_width=width,
        doubts={SYMBOLS[z]: doubts[z] for z in np.flatnonzero(doubts)},
        includes_corrections=has_corrections,
        **trusted.model_dump(include={"calibration", "stability"}),
    )
    own = float(np.abs(errors).mean())
    return calibration, {
        "force_field": own,
        "network": error_of(scores),
        "both": error_of(both(width)),
    }
