"""Whether a crystal is the kind that a model was trained on, and how novel it is."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.graph.graphs import Graphs
from matformer.graph.volumes import estimate_volumes, relative_lengths
from matformer.network.scaling import CompositionSums, element_offsets, mean_offset
from matformer.numerics.arrays import Floats
from matformer.numerics.ragged import offsets_of
from matformer.trust.nearest import Landmarks

# The share of training crystals past each bound, and how much farther the bound then lies.
TAILS = (0.005, 0.99)
MARGIN = 0.01
USUAL_SWELLING = (0.62, 2.4)  # widened for a set that has many cells beyond


def bond_strains(graphs: Graphs) -> Floats:
    """(n_crystals, 2): the least and the mean, over atoms, of log(bond length / covalent length).

    An atom's bond is its shortest by that measure. Halving a volume lowers both by 0.23.
    """
    if not len(graphs):
        return np.empty((0, 2))
    strains = np.log(np.minimum.reduceat(relative_lengths(graphs), offsets_of(graphs.degree)[:-1]))
    return np.stack(
        [np.minimum.reduceat(strains, graphs.node_offsets[:-1]), graphs.mean(strains)], 1
    )


def swellings(graphs: Graphs) -> Floats:
    """Each cell's volume over the one expected of it; 1 for graphs that do not record it."""
    if not graphs.sites.shape[1]:
        return np.ones(len(graphs))
    volumes = np.exp(graphs.sites[graphs.node_offsets[:-1], -1].astype(np.float64))
    return volumes / estimate_volumes(graphs, volumes)


class Domain(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    elements: tuple[str, ...]
    least_strain: float  # bounds on `bond_strains`
    mean_strain: tuple[float, float]  # after `strain_offsets` are taken off
    strain_offsets: dict[str, float]  # what each element adds to the mean strain
    swelling: tuple[float, float] | None = None  # bounds on `swellings`

    @classmethod
    def around(cls, shards: Callable[[], Iterable[Graphs]], known: Domain | None = None) -> Domain:
        """The domain of some training graphs, joined with what a model already knew."""
        offsets = known.strain_offsets if known else _fit_offsets(shards())
        elements, strains, swollen = set(known.elements if known else ()), [], []
        for graphs in shards():
            elements.update(SYMBOLS[number] for number in np.unique(graphs.numbers))
            strains.append(_unexplained(graphs, offsets))
            swollen.append(swellings(graphs))
        usual = known.swelling if known and known.swelling else USUAL_SWELLING
        tightest, loosest = np.quantile(np.concatenate(swollen), [0.02, 0.98])
        measured = np.concatenate(strains)
        margin = MARGIN + 1 / np.sqrt(len(measured))  # a small set shows less of what is usual
        (least, low), (_, high) = np.quantile(measured, TAILS, axis=0) + np.array(
            [[-margin], [margin]]
        )
        if known:
            least = min(least, known.least_strain)
            low, high = min(low, known.mean_strain[0]), max(high, known.mean_strain[1])
        return cls(
            elements=tuple(sorted(elements, key=NUMBERS.__getitem__)),
            least_strain=least,
            mean_strain=(low, high),
            strain_offsets=offsets,
            swelling=(min(usual[0], 0.9 * tightest), max(usual[1], 1.1 * loosest)),
        )

    def holds(self, graphs: Graphs) -> NDArray[np.bool_]:
        unseen = ~np.isin(graphs.numbers, [NUMBERS[symbol] for symbol in self.elements])
        least, mean = _unexplained(graphs, self.strain_offsets).T
        usual = (least >= self.least_strain) & (self.mean_strain[0] <= mean)
        if self.swelling:
            swollen = swellings(graphs)
            usual &= (self.swelling[0] <= swollen) & (swollen <= self.swelling[1])
        return (graphs.mean(unseen) == 0) & usual & (mean <= self.mean_strain[1])


def _fit_offsets(shards: Iterable[Graphs]) -> dict[str, float]:
    sums = CompositionSums()
    for graphs in shards:
        sums.add(graphs, bond_strains(graphs)[:, 1])
    return element_offsets(sums.solve(ridge=1.0))


def _unexplained(graphs: Graphs, offsets: dict[str, float]) -> Floats:
    strains = bond_strains(graphs)
    strains[:, 1] -= mean_offset(offsets, graphs)
    return strains


class Reference(NamedTuple):
    """A summary of the training crystals."""

    fingerprints: NDArray[np.int64]  # sorted
    centre: NDArray[np.float32]  # (width,) of the network's features
    whitening: NDArray[np.float32]  # (width, width)
    landmarks: Landmarks | None = None

    @classmethod
    def of(
        cls,
        fingerprints: NDArray[np.int64],
        features: NDArray[np.float32],
        with_landmarks: bool = False,
    ) -> Reference:
        variances, axes = np.linalg.eigh(np.cov(features, rowvar=False))
        # The floor keeps the directions that a small set never spanned from dominating.
        floor = variances.mean() * (1e-3 + len(variances) / len(features) / 10) + 1e-12
        whitening = np.ascontiguousarray(axes / np.sqrt(variances.clip(0) + floor), np.float32)
        centre = features.mean(axis=0)
        landmarks = Landmarks.of((features - centre) @ whitening) if with_landmarks else None
        return cls(np.unique(fingerprints), centre, whitening, landmarks)

    def has_seen(self, graphs: Graphs) -> NDArray[np.bool_]:
        places = np.searchsorted(self.fingerprints, graphs.fingerprint)
        return self.fingerprints.take(places, mode="clip") == graphs.fingerprint
