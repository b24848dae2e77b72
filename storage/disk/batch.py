"""What every reader and source yields."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from matformer.errors import Reason


class Rejection(NamedTuple):
    id: str
    reason: Reason
    message: str


@dataclass(frozen=True)
class Batch:
    """Some crystals of a source, with the inputs among them that were unusable.

    `table` holds `id` (text), the columns of `STRUCTURE_SCHEMA`, then the source's own columns,
    which may differ from batch to batch. Every row has passed `find_faults`.
    """

    table: pa.Table
    rejected: list[Rejection] = field(default_factory=list)
    n_skipped: int = 0  # files that are not meant as structures, such as a README
