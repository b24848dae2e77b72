"""How a model did on held-out crystals, in bins: what its parity and calibration plots show."""

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from matformer.numerics.arrays import Floats

N_CELLS = 48  # along each side of the parity plot
MAX_GROUPS, MIN_GROUP = 10, 30


class Diagnostics(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    split: str
    limits: tuple[float, float]  # of both axes, as the property is learned
    n_cells: int  # along each axis; of a classifier, one for each class
    parity: tuple[tuple[int, int, int], ...]  # the cell of the label, of the prediction; crystals
    # For groups of rising `p_within`: its mean, the share that was within, and their number.
    promises: tuple[tuple[float, float, int], ...]


def diagnose(
    split: str,
    true: Floats,
    predicted: Floats,
    p_within: Floats,
    is_within: NDArray[np.bool_],
    n_classes: int,
) -> Diagnostics:
    """The few values past the limits count in the outermost cells."""
    low, high = (
        (-0.5, n_classes - 0.5) if n_classes else np.quantile([true, predicted], [0.001, 0.999])
    )
    high, n_cells = high if high > low else low + 1, n_classes or N_CELLS
    cells = (np.stack([true, predicted], axis=1) - low) / (high - low) * n_cells
    filled, counts = np.unique(cells.clip(0, n_cells - 1).astype(int), axis=0, return_counts=True)
    n_groups = int(np.clip(len(true) // MIN_GROUP, 1, MAX_GROUPS))
    groups = np.array_split(np.argsort(p_within, kind="stable"), n_groups)
    return Diagnostics(
        split=split,
        limits=(low, high),
        n_cells=n_cells,
        parity=np.column_stack([filled, counts]).tolist(),
        promises=tuple(
            (p_within[rows].mean(), is_within[rows].mean(), len(rows)) for rows in groups
        ),
    )
