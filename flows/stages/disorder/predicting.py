"""Predictions for a batch that has disordered crystals, with nothing stored."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from flows.stages.disorder.rows import order_rows
from matformer.crystal.crystals import Crystal, Crystals
from matformer.disorder.orderings import Orderings
from storage.disk.batch import Batch, Rejection

Entry = tuple[str, Crystal | Orderings]


def in_order_given(batch: Batch, n_orderings: int) -> Iterator[Entry | Rejection]:
    """Each crystal's id with its cell or its orderings, and all that has neither."""
    yield from (each for each in batch.rejected if not each.has_sites)
    crystals, ids = Crystals.from_arrow(batch.table), batch.table["id"].to_pylist()
    n_done = 0
    for table, n_before in batch.disordered:
        for row, until in enumerate(n_before):
            yield from ((ids[at], crystals[at]) for at in np.arange(n_done, until))
            n_done = until
            yield from _one(table.slice(row, 1), n_orderings)
    yield from ((ids[at], crystals[at]) for at in range(n_done, len(ids)))


def _one(row: pa.Table, n_orderings: int) -> Iterator[Entry | Rejection]:
    found, rejected = order_rows(row, n_orderings)
    yield from rejected
    yield from ((row["id"][0].as_py(), each) for each in found.values())
