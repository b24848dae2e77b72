"""Whether DFT energies are on a model's scale, by how far they lie from its predictions.

Two DFT methods differ by a few tenths of an eV/atom on much of chemistry, and there the model is
sure and wrong. On crystals that are merely unusual it is less sure, and its misses are smaller.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

N_SAMPLED = 500
# For each miss, in eV/atom outside the 90% interval, the share of crystals that may exceed it.
ALLOWED_SHARES = {0.1: 0.2, 0.05: 0.5}
# Errors within a chemical system go together, so evidence is counted in systems.
MIN_SYSTEMS = 20
SIGNIFICANCE = 1e-3
GROSS_MISS = 1.0  # eV/atom; a median past this shows another quantity or unit, however few rows


class Disagreement(NamedTuple):
    evidence: str
    is_certain: bool = False
    is_gross: bool = False


def disagreement(sample: pl.DataFrame) -> Disagreement | None:
    """`sample` has each crystal's `chemsys`, DFT `energy`, and predicted `lower` and `upper`."""
    from scipy.special import bdtrc

    energy = pl.col("energy")
    outside = pl.max_horizontal(pl.col("lower") - energy, energy - pl.col("upper"))
    misses = sample.select(outside).to_series().to_numpy()
    if not len(misses):
        return None
    if (typical := np.median(misses)) > GROSS_MISS:
        evidence = f"half of a sample lies over {typical:.3g} eV/atom from its predictions"
        return Disagreement(evidence, is_certain=True, is_gross=True)
    n_systems, doubt = sample["chemsys"].n_unique(), None
    for miss, allowed in ALLOWED_SHARES.items():
        share = np.mean(misses > miss)
        if share <= allowed:
            continue
        evidence = (
            f"{share:.0%} of {len(misses):,} crystals sampled lie over {miss} eV/atom "
            "outside its 90% interval"
        )
        by_chance = bdtrc(round(share * n_systems) - 1, n_systems, allowed)
        if n_systems >= MIN_SYSTEMS and by_chance < SIGNIFICANCE:
            return Disagreement(evidence, is_certain=True)
        doubt = doubt or Disagreement(evidence)
    return doubt
