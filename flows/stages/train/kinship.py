"""Which labelled rows are orderings of one disordered crystal."""

import numpy as np
import pyarrow as pa

from flows.stages.disorder.ordering import ORDERING
from matformer.learning.splits import Kinship
from storage.disk.engine import identifier
from storage.disk.plans import integers
from storage.disk.snapshots import Snapshot

# By the supercell's formula, so that dopings which it cannot tell apart share a side too.
_COLUMNS = f"""
    , CASE WHEN {identifier(ORDERING)} IS NULL THEN -1
      ELSE (md5_number_lower(formula) >> 1)::BIGINT END AS family
    , coalesce({identifier(ORDERING)}, 1) AS ordering
"""


def kinship_columns(source: Snapshot) -> str:
    """SQL to go after other columns of the source's rows; none if it has no orderings."""
    return _COLUMNS if source.disorder else ""


def kinship_of(rows: pa.Table) -> Kinship | None:
    if "family" not in rows.column_names:
        return None
    return Kinship(integers(rows["family"]), np.greater(integers(rows["ordering"]), 1))
