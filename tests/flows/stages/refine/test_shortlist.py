import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from flows.stages.refine.shortlist import COLUMNS, Shortlist

IDS = st.lists(st.sampled_from("abcdefg"), unique=True)


def rows_of(ids, **columns):
    return pl.DataFrame({"id": pl.Series(ids, dtype=pl.String)}).with_columns(**columns)


@given(IDS, IDS)
def test_results_replace_their_rows_in_place_and_new_ones_come_last(first, later):
    shortlist = Shortlist.of(rows_of(first, energy=1.0))
    results = Shortlist.of(pl.DataFrame()).with_rows(rows_of(later, energy=2.0, note=7), 3)
    both = shortlist.with_results(results)
    assert both.rows["id"].to_list() == list(dict.fromkeys(first + later))
    assert both.rows.select("energy", "note").rows() == [
        (2.0, 7) if id in later else (1.0, None) for id in both.rows["id"]
    ]
    assert set(COLUMNS) < set(both.rows.columns) and both.n_computed == 3
    assert both.with_results(both.where(pl.col("id") == "a")).n_computed == 3
