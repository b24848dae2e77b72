"""Where a hull lacks phases that must exist, so that anything put there looks stable."""

import numpy as np
import polars as pl

from matformer.crystal.compositions import compositions_of
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.hull import Hull


def elements_without_compounds(hull: Hull, crystals: Crystals) -> pl.Series:
    """For each compound, the symbol of an element of which the hull has none; else null."""
    formulas = compositions_of(crystals)
    is_lacking = ~np.isin(formulas.elements, hull.compounds["elements"].explode().drop_nulls())
    sizes = np.diff(formulas.offsets)
    found = np.zeros(len(sizes), np.int64)
    np.maximum.at(found, np.repeat(np.arange(len(sizes)), sizes), formulas.elements * is_lacking)
    return pl.Series([None, *SYMBOLS[1:]])[found * (sizes > 1)]
