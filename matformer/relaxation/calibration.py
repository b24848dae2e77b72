"""A relaxed crystal's formation energy from two opinions: the force field's and the network's.

They learned from different data in different ways, so their mean beats both, and their
disagreement tells how far off it is. `matformer calibrate-force-field` fits what is kept here.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict

from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.energies.corrections import hides_its_u, mp2020_corrections
from matformer.numerics.arrays import Floats
from matformer.trained.card import ModelCard
from matformer.trained.estimates import describe
from matformer.trust.calibration import Calibration
from matformer.trust.stability import StabilityCalibration

FITTED = Path(__file__).with_name("fitted")
LEAST_DISAGREEMENT = 0.02  # eV/atom; under this, agreeing more closely is luck
POLYMORPH_ERROR = 0.012  # eV/atom, of the difference between two polymorphs


class EnergyCalibration(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    offsets: dict[str, float]  # eV an atom: from corrected energies to formation energies
    even_width: float  # eV/atom: the network's interval at which both opinions count the same
    calibration: Calibration
    stability: StabilityCalibration
    includes_corrections: bool = False  # the force field learned corrected energies
    # By element, the log of how much larger errors are where it makes up all the atoms. Most of it
    # is DFT's own choice of a magnetic state, as for plutonium and manganese.
    doubts: dict[str, float] = {}

    def doubt(self, crystals: Crystals) -> Floats:
        return element_shares(crystals) @ [self.doubts.get(s, 0) for s in SYMBOLS]

    def on_scale(self, crystals: Crystals, own: Floats) -> Floats:
        """Formation energies from the force field's own.

        NaN with an element that has no offset, and where it cannot tell that a metal has a U.
        """
        corrections = 0 if self.includes_corrections else mp2020_corrections(crystals)
        lacks = element_shares(crystals) @ [s not in self.offsets for s in SYMBOLS] > 0
        lacks |= hides_its_u(crystals)
        return np.where(lacks, np.nan, self.formation_energies(crystals, own + corrections))

    def formation_energies(self, crystals: Crystals, corrected: Floats) -> Floats:
        """From the force field's energies with the MP2020 corrections, in eV/atom."""
        return corrected + element_shares(crystals) @ [self.offsets.get(s, 0) for s in SYMBOLS]

    def card(self, network: ModelCard) -> ModelCard:
        """The card under which `combine`'s scores give their intervals and probabilities."""
        return network.model_copy(
            update={"calibration": self.calibration, "stability": self.stability}
        )


@cache
def energy_calibration(force_field: str) -> EnergyCalibration | None:
    """None for a force field whose energies were never put on the scale `mp-gga`."""
    path = next((path for path in FITTED.glob("*.json") if path.stem == force_field), None)
    return EnergyCalibration.model_validate_json(path.read_bytes()) if path else None


def combine(
    card: ModelCard,
    scores: pl.DataFrame,
    energies: Floats,
    even_width: float,
    doubt: Floats | float = 0.0,
) -> pl.DataFrame:
    """The network's scores, with the force field's formation `energies` weighed in.

    Its two signals of error become the network's interval and the disagreement.
    """
    promised = describe(card, scores)
    own, width = promised["value"].to_numpy(), (promised["upper"] - promised["lower"]).to_numpy()
    weight = np.where(scores["in_domain"], even_width**2 / (even_width**2 + width**2), 0)
    is_lone = np.isnan(energies)  # the network is then taken to disagree by its own interval
    weight, energies = np.where(is_lone, 1, weight), np.where(is_lone, own + width, energies)
    return scores.with_columns(
        estimate=energies + weight * (own - energies),
        log_error=np.log(width) + doubt,
        log_novelty=np.log(np.hypot(own - energies, LEAST_DISAGREEMENT)) + doubt,
        in_domain=scores["in_domain"] | ~pl.Series(is_lone),
    )


def among_polymorphs() -> pl.Expr:
    """`p_stable`, given that of a formula's crystals only the lowest can be stable.

    Their errors are mostly shared, so together they have the chance of the best one.
    """
    odds = ((pl.col("value").min() - pl.col("value")) / POLYMORPH_ERROR).exp()
    shared = (pl.col("p_stable").max() * odds / odds.sum()).over("formula")
    return pl.min_horizontal("p_stable", shared)
