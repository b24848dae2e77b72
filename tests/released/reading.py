import polars as pl
import pytest

# Each program imports inside its test, so that a name which is lost fails that test alone.
MOVED_IS_FINE = pytest.mark.filterwarnings("ignore:.* has moved to:DeprecationWarning")
DISTINCT = {"salt", "magnesia", "lime", "alloy"}


def table_of(workspace, run, name="rankings"):
    return pl.concat(pl.read_parquet(path.read_bytes()) for path in run.files(workspace)[name])


def by_id(table):
    return {row["id"]: row for row in table.to_dicts()}
