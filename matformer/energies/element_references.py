"""Where a hull counts formation energies from another form of an element than the models do.

The models count from the elements of the snapshot `mp-gga`. Other releases of the Materials Project
have lower forms of some, such as bromine by 0.08 eV an atom, so against their hulls every new
bromide would look stable. The gap shows in common binaries, whose energies by Nequix are bundled.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from matformer.crystal.compositions import compositions_of, element_shares
from matformer.crystal.crystals import Crystals
from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.energies.unearned import unearned_corrections
from matformer.hull import Hull
from matformer.numerics.arrays import Floats
from matformer.numerics.regression import least_deviations

ANCHORS = Path(__file__).with_name("anchors.json")  # by `tools.anchors`
LEAST_GAP, LEAST_ANCHORS = 0.03, 8  # eV an atom; less is within the force field's own error
RIDGE = 3.0


@cache
def anchors() -> tuple[Crystals, Floats]:
    energies = json.loads(ANCHORS.read_text())
    return bare_atoms(map(parse_formula, energies)), np.array(list(energies.values()))


def reference_gaps(hull: Hull) -> Floats:
    """By atomic number, in eV an atom: what to add to a model's energy to compare it with these."""
    atoms, ours = anchors()
    keys = pl.DataFrame({"key": compositions_of(atoms).keys})
    theirs = keys.join(hull.compounds, on="key", how="left", maintain_order="left")["energy"]
    is_shared = theirs.is_not_null().to_numpy()
    shares, misses = element_shares(atoms)[is_shared], (theirs.to_numpy() - ours)[is_shared]
    is_told = np.count_nonzero(shares, axis=0) >= LEAST_ANCHORS
    gaps = least_deviations(shares, misses, RIDGE) if is_told.any() else np.zeros(len(is_told))
    return np.where(is_told & (gaps >= LEAST_GAP), gaps, 0)


def strict_surcharge(
    hull: Hull, crystals: Crystals, *, exact: bool = False, is_modelled: Floats | bool = True
) -> Floats:
    """eV/atom: what to add to a formation energy before it is set against `hull.strict`."""
    unearned, gaps = unearned_corrections(crystals, exact=exact), hull.reference_gaps
    if gaps is None or not gaps.any():
        return unearned
    return unearned + is_modelled * (element_shares(crystals) @ gaps)
