"""A batch's disordered crystals as rows of orderings, or as the reasons why they have none."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from matformer.crystal.crystals import Crystals, DisorderedCrystal
from matformer.disorder.orderings import Orderings, order
from matformer.errors import CrystalError
from matformer.numerics.ragged import flat_values
from storage.disk.batch import OCCUPANCIES, Rejection


class OrderedRows(NamedTuple):
    orderings: dict[int, Orderings]  # by row
    rejected: list[Rejection]


def order_rows(table: pa.Table, n_orderings: int) -> OrderedRows:
    """`table` is that of some `DisorderedRows`."""
    done = OrderedRows({}, [])
    for row, (id, crystal) in enumerate(_crystals(table)):
        try:
            done.orderings[row] = order(crystal, n_orderings)
        except CrystalError as fault:
            done.rejected.append(Rejection(id, fault.reason, f"{id}: {fault.message}"))
    return done


def _crystals(table: pa.Table) -> Iterator[tuple[str, DisorderedCrystal]]:
    entries = Crystals.from_arrow(table)
    occupancies, offsets = flat_values(table[OCCUPANCIES], np.float64)
    for row, id in enumerate(table["id"].to_pylist()):
        yield id, DisorderedCrystal(entries[row], occupancies[offsets[row] : offsets[row + 1]])
