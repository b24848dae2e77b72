"""From the chance that an energy is under a limit to the chance of being stable.

The two differ because a ranking selects. Few candidates lie below a hull, so one that is predicted
there is likelier to be an underestimate than the errors of all crystals would say.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from matformer.numerics.arrays import Floats
from matformer.numerics.regression import logistic

ON_THE_HULL = 1e-8  # eV/atom; nearer than this is rounding
N_QUARTERS = 4


def _terms(chances: Floats) -> Floats:
    chances = np.clip(chances, 1e-6, 1 - 1e-6)
    odds = np.log(chances / (1 - chances))
    return np.stack([np.minimum(odds, 0), np.maximum(odds, 0), np.ones_like(odds)], axis=1)


class StabilityCalibration(BaseModel):
    """A line in the log odds, with one slope above the hull and another below it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    n_labels: int
    weights: tuple[float, float, float]

    @classmethod
    def fitted(cls, chances: Floats, is_stable: NDArray[np.bool_]) -> StabilityCalibration:
        weights = logistic(_terms(chances), is_stable.astype(np.float64))
        return cls(n_labels=len(chances), weights=tuple(weights))

    def chance(self, chances: Floats) -> Floats:
        return 1 / (1 + np.exp(-_terms(chances) @ np.array(self.weights)))


class StabilityMetrics(BaseModel):
    """Stable is at or below the hull. A gap is the promised share less the one that came true."""

    n_stable: int
    f1: float | None  # None where a figure would divide by 0
    precision: float | None
    recall: float | None
    gain_over_chance: float | None
    sum_p_stable: float
    p_stable_gap: float  # the largest, among the quarters by `p_stable`
    p_stable_gap_top_tenth: float
    p_within_gap: float  # the largest, among the quarters by `p_within`


def measure_stability(
    predicted: Floats, true: Floats, p_stable: Floats, p_within: Floats, threshold: float
) -> StabilityMetrics:
    """`predicted` and `true` are energies above the hull."""
    is_stable, is_chosen = true <= ON_THE_HULL, predicted <= ON_THE_HULL
    n_stable, n_chosen, n_right = (
        int(x.sum()) for x in (is_stable, is_chosen, is_stable & is_chosen)
    )
    top = np.argsort(-p_stable, kind="stable")[: max(1, len(true) // 10)]
    return StabilityMetrics(
        n_stable=n_stable,
        f1=_ratio(2 * n_right, n_stable + n_chosen),
        precision=_ratio(n_right, n_chosen),
        recall=_ratio(n_right, n_stable),
        gain_over_chance=_ratio(n_right * len(true), n_chosen * n_stable),
        sum_p_stable=p_stable.sum(),
        p_stable_gap=_largest_gap(p_stable, is_stable),
        p_stable_gap_top_tenth=p_stable[top].mean() - is_stable[top].mean(),
        p_within_gap=_largest_gap(p_within, np.abs(predicted - true) <= threshold),
    )


def _ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _largest_gap(chances: Floats, came_true: NDArray[np.bool_]) -> float:
    quarters = np.array_split(np.argsort(chances, kind="stable"), min(N_QUARTERS, len(chances)))
    return max((float(chances[rows].mean() - came_true[rows].mean()) for rows in quarters), key=abs)
