"""Where a hull lacks phases that must exist, so that anything put there looks stable."""

import numpy as np
import polars as pl

from matformer.crystal.compositions import compositions_of
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import MAX_NUMBER, NUMBERS, SYMBOLS
from matformer.crystal.oxidation import valences
from matformer.hull import Hull

OXIDISERS = [NUMBERS[symbol] for symbol in ("O", "F", "S", "Cl", "Se", "Br", "I")]
SALT_MAKING = 1.0  # so much less electronegative than one of those, an element reacts with it


def elements_without_compounds(hull: Hull, crystals: Crystals) -> pl.Series:
    """For each compound, the symbol of an element of which the hull has none; else null."""
    formulas = compositions_of(crystals)
    is_lacking = ~np.isin(formulas.elements, hull.compounds["elements"].explode().drop_nulls())
    sizes = np.diff(formulas.offsets)
    found = np.zeros(len(sizes), np.int64)
    np.maximum.at(found, np.repeat(np.arange(len(sizes)), sizes), formulas.elements * is_lacking)
    return pl.Series([None, *SYMBOLS[1:]])[found * (sizes > 1)]


def pairs_without_compounds(hull: Hull, crystals: Crystals) -> pl.Series:
    """For each compound, two of its elements that must make a salt and have no binary in the
    hull, such as `Er with Br`; else null.
    """
    pull, is_lacking = valences().electronegativity, np.zeros((MAX_NUMBER + 1,) * 2, bool)
    is_lacking[:, OXIDISERS] = (pull[:, None] > 0) & (pull[:, None] < pull[OXIDISERS] - SALT_MAKING)
    binaries = hull.compounds["elements"].filter(hull.compounds["elements"].list.len() == 2)
    first, second = (binaries.list.get(n).to_numpy() for n in (0, 1))
    is_lacking[first, second] = is_lacking[second, first] = False
    formulas, found = compositions_of(crystals), np.zeros((2, len(crystals)), np.int64)
    owner, z = np.repeat(np.arange(len(crystals)), np.diff(formulas.offsets)), formulas.elements
    for anion in OXIDISERS:
        terms = is_lacking[z, anion] & (np.bincount(owner, z == anion, len(crystals)) > 0)[owner]
        found[0, owner[terms]], found[1, owner[terms]] = z[terms], anion
    names = pl.Series([None, *SYMBOLS[1:]])
    return names[found[0]] + " with " + names[found[1]]
