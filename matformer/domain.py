"""Whether a crystal is the kind that a model was trained on, and how novel it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from matformer.elements import NUMBERS
from matformer.graphs import Graphs
from matformer.ragged import offsets_of

Floats = NDArray[np.float64]

# The share of training crystals past each bound, and how much farther the bound then lies.
TAILS = (0.002, 0.99)
MARGIN = 0.04


def bond_strains(graphs: Graphs) -> Floats:
    """(n_crystals, 2): the least and the mean, over atoms, of log(bond length / covalent length).

    An atom's bond is its shortest by that measure. Halving a volume lowers both by 0.23.
    """
    if not len(graphs):
        return np.empty((0, 2))
    radii = covalent_radii.astype(np.float32)[graphs.numbers]
    lengths = radii[graphs.senders] + np.repeat(radii, graphs.degree)
    strains = np.log(np.minimum.reduceat(graphs.distance / lengths, offsets_of(graphs.degree)[:-1]))
    return np.stack(
        [np.minimum.reduceat(strains, graphs.node_offsets[:-1]), graphs.mean(strains)], 1
    )


class Domain(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    elements: tuple[str, ...]
    least_strain: float  # bounds on `bond_strains`
    mean_strain: tuple[float, float]

    @classmethod
    def around(cls, elements: set[str], strains: Floats) -> Domain:
        low, high = np.quantile(strains, TAILS, axis=0)
        margin = MARGIN + 1 / np.sqrt(len(strains))  # a small set shows less of what is usual
        return cls(
            elements=tuple(sorted(elements, key=NUMBERS.__getitem__)),
            least_strain=low[0] - margin,
            mean_strain=(low[1] - margin, high[1] + margin),
        )

    def joined(self, other: Domain) -> Domain:
        lows, highs = zip(self.mean_strain, other.mean_strain, strict=True)
        return Domain(
            elements=tuple(sorted({*self.elements, *other.elements}, key=NUMBERS.__getitem__)),
            least_strain=min(self.least_strain, other.least_strain),
            mean_strain=(min(lows), max(highs)),
        )

    def holds(self, graphs: Graphs) -> NDArray[np.bool_]:
        unseen = ~np.isin(graphs.numbers, [NUMBERS[symbol] for symbol in self.elements])
        least, mean = bond_strains(graphs).T
        usual = (least >= self.least_strain) & (self.mean_strain[0] <= mean)
        return (graphs.mean(unseen) == 0) & usual & (mean <= self.mean_strain[1])


class Reference(NamedTuple):
    """A summary of the training crystals."""

    fingerprints: NDArray[np.int64]  # sorted
    centre: NDArray[np.float32]  # (width,) of the network's features
    whitening: NDArray[np.float32]  # (width, width)

    @classmethod
    def of(cls, fingerprints: NDArray[np.int64], features: NDArray[np.float32]) -> Reference:
        variances, axes = np.linalg.eigh(np.cov(features, rowvar=False))
        # The floor keeps the directions that a small set never spanned from dominating.
        floor = variances.mean() * (1e-3 + len(variances) / len(features) / 10) + 1e-12
        whitening = np.ascontiguousarray(axes / np.sqrt(variances.clip(0) + floor), np.float32)
        return cls(np.unique(fingerprints), features.mean(axis=0), whitening)

    def has_seen(self, graphs: Graphs) -> NDArray[np.bool_]:
        places = np.searchsorted(self.fingerprints, graphs.fingerprint)
        return self.fingerprints.take(places, mode="clip") == graphs.fingerprint
