"""What every reader and source yields."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from matformer.crystal.crystals import ORDERINGS_ADVICE
from matformer.errors import Reason
from matformer.numerics.arrays import Ints

SELECTIVE_DYNAMICS = "selective_dynamics"  # three flags an atom: false for what is fixed
OCCUPANCIES = "occupancies"


class Rejection(NamedTuple):
    id: str
    reason: Reason
    message: str

    @property
    def has_sites(self) -> bool:
        """Whether its batch keeps the crystal among the `disordered`."""
        return self.message.endswith(ORDERINGS_ADVICE)


class DisorderedRows(NamedTuple):
    table: pa.Table  # as a batch's but unchecked, with `OCCUPANCIES` before the own columns
    n_before: Ints  # for each row, how many of the batch's ordered crystals come before it


@dataclass(frozen=True)
class Batch:
    """Some crystals of a source, with the inputs among them that were unusable.

    `table` holds `id` (text), the columns of `STRUCTURE_SCHEMA`, then the source's own columns,
    which may differ from batch to batch. Every row has passed `find_faults`.
    """

    table: pa.Table
    rejected: list[Rejection] = field(default_factory=list)
    n_skipped: int = 0  # files that are not meant as structures, such as a README
    # Those of the rejected that orderings can stand for.
    disordered: list[DisorderedRows] = field(default_factory=list)
