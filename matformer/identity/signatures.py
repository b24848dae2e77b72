"""A few numbers that copies of a crystal share, and other crystals seldom do.

They vary smoothly with the atoms' positions and are compared with a tolerance. A hash of rounded
values would not do: some copies always fall on the two sides of a rounding boundary.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from matformer.crystal.compositions import compositions_of
from matformer.crystal.crystals import Crystals
from matformer.crystal.neighbours import Grid, find_within, make_grid
from matformer.crystal.primitive import count_elements
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

Features = NDArray[np.float32]

SIGNATURE_VERSION = 1  # stored signatures are comparable only within a version
N_WAVES = 4
N_FEATURES = 1 + 2 * N_WAVES
N_FINE_FEATURES = 48
REACH = 1.45  # of the cube root of the volume per atom: about 12 neighbours
MAX_REACH = 6.0  # Å
FINE_REACH = 1.7  # times as far
# Features are in units of these, so those of two copies differ by at most 1.
VOLUME_TOLERANCE = 5e-4  # relative
WAVE_TOLERANCE = 0.016
FINE_TOLERANCE = 0.05
# Arbitrary, but with no simple ratios.
_TURNS = (2.4, 2.87, 1.9, 2.63)
_FREQUENCIES = (1.7, 1.1, 2.9, 2.3)


def signatures_of(crystals: Crystals) -> pl.DataFrame:
    """One row a crystal: `composition`, a hash of the reduced formula, and `features`."""
    features = _features(crystals.lattice, crystals.numbers, crystals.frac_coords, crystals.offsets)
    return pl.DataFrame(
        [
            pl.Series("composition", compositions_of(crystals).keys),
            pl.Series("features", features.ravel()).reshape((len(crystals), N_FEATURES)),
        ]
    )


@kernel
def _surroundings(grid: Grid, numbers: NDArray[np.int16], reach: float) -> Floats:
    """(N_WAVES, n_atoms) counts of nearby atoms, weighted by element and fading to `reach`."""
    counts, _ = count_elements(numbers)
    weights, rank = np.empty((len(counts), N_WAVES)), 0
    for number in range(len(counts)):
        if counts[number]:  # by rank, so that any two elements of a binary are far apart
            for k in range(N_WAVES):
                weights[number, k] = np.cos(rank * _TURNS[k])
            rank += 1
    sums = np.zeros((N_WAVES, len(numbers)))
    source, vectors = np.empty(64, np.int64), np.empty((64, 4))
    for i in range(len(numbers)):
        count = find_within(grid, grid.positions[i], reach, source, vectors)
        if count > len(source):
            source, vectors = np.empty(2 * count, np.int64), np.empty((2 * count, 4))
            find_within(grid, grid.positions[i], reach, source, vectors)
        for slot in range(count):
            square = (vectors[slot, 3] / reach) ** 2
            for k in range(N_WAVES):
                fade = 1 - square if k % 2 else 1 - square * square
                sums[k, i] += weights[numbers[source[slot]], k] * fade
    return sums


@kernel
def _reach(grid: Grid) -> float:
    return min(REACH * (grid.volume / len(grid.positions)) ** (1 / 3), MAX_REACH)


@kernel
def _features(
    lattices: Floats, numbers: NDArray[np.int16], frac_coords: Floats, offsets: Ints
) -> Features:
    """The log of the volume per atom, then mean cosines and sines of the atoms' surroundings.

    Taking the sine before the mean is what tells apart orderings of the same atoms on fixed sites.
    """
    features = np.empty((len(lattices), N_FEATURES), np.float32)
    for c in range(len(lattices)):
        own = numbers[offsets[c] : offsets[c + 1]]
        grid = make_grid(lattices[c], frac_coords[offsets[c] : offsets[c + 1]])
        sums = _surroundings(grid, own, _reach(grid))
        features[c, 0] = np.log(grid.volume / len(own)) / VOLUME_TOLERANCE
        for k in range(N_WAVES):
            cosine = sine = 0.0
            for total in sums[k]:
                cosine += np.cos(_FREQUENCIES[k] * total)
                sine += np.sin(_FREQUENCIES[k] * total)
            features[c, 1 + 2 * k] = cosine / len(own) / WAVE_TOLERANCE
            features[c, 2 + 2 * k] = sine / len(own) / WAVE_TOLERANCE
    return features


@kernel
def write_fine_features(
    lattice: Floats, frac_coords: Floats, numbers: NDArray[np.int16], features: Features
) -> None:
    """Quantiles of wider surroundings: slower, but they tell apart what the signature cannot."""
    grid = make_grid(lattice, frac_coords)
    sums = _surroundings(grid, numbers, FINE_REACH * _reach(grid))
    for k in range(N_WAVES):
        rising = sums[k]
        rising.sort()
        for slot in range(k, N_FINE_FEATURES, N_WAVES):
            # No cell has a step at an irrational share, so every supercell picks the same value.
            share = (slot + 1) * np.sqrt(2.0) % 1
            features[slot] = rising[int(share * len(rising))] / FINE_TOLERANCE


@kernel
def are_alike(features: Features, a: int, b: int) -> bool:
    differs = False
    for k in range(features.shape[1]):  # with no early exit, which would be a branch to mispredict
        differs |= abs(features[a, k] - features[b, k]) > 1
    return not differs
