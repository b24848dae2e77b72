"""Merging a search's rows that no judge has seen, as the third release offered it."""

import polars as pl

from flows.stages.refine.cells import crystals_in
from flows.stages.refine.search.rounds import one_of_each
from flows.stages.refine.shortlist import IS_SOUND
from matformer.identity.similar import find_alike

SAME_ENERGY, SAME_VOLUME = 1e-3, 0.03  # eV/atom, and a share; structures are compared instead


def distinct(rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.filter(IS_SOUND).sort("energy_found", "id")
    found = find_alike(crystals_in(rows), rows["formula"].to_list(), [None] * len(rows))
    return one_of_each(rows.with_columns(duplicate_of=rows["id"][found["copy_of"]]))
