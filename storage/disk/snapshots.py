"""A source at one version, as structure shards: keyed, described and with distinct ids."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.disorder.cautions import Tally
from storage.disk.batch import Batch, DisorderedRows, Rejection
from storage.disk.records import Record
from storage.disk.shards import KEY, is_whole, read_shard
from storage.disk.workspace import Workspace

DESCRIPTION_SCHEMA = pa.schema(
    [
        ("id", pa.string()),
        ("formula", pa.string()),
        ("elements", pa.list_(pa.string())),
        ("chemsys", pa.string()),
        ("n_atoms", pa.int32()),
        ("volume_per_atom", pa.float64()),
    ]
)
SHARD_SCHEMA = pa.schema([*DESCRIPTION_SCHEMA, *STRUCTURE_SCHEMA, (KEY, pa.uuid())])
REJECTED_SCHEMA = pa.schema([(name, pa.string()) for name in Rejection._fields])


class Shard(BaseModel):
    file: str
    n_rows: int


class Origin(BaseModel):
    """Where a snapshot's crystals are from."""

    name: str
    version: str
    energy_scale: str | None = None
    credit: str = ""
    parts: list[str] = []  # the sources of a combined library
    has_structures: bool = True  # False for a table of formulas, whose cells are all zeros
    readers: int = 1  # the version of the readers of local files


class Snapshot(Record):
    origin: Origin
    shards: list[Shard]  # each with SHARD_SCHEMA, then all the source's own columns
    rejected: list[Shard]
    columns: dict[str, str]  # the stored name of each of the source's own columns
    n_atoms: int
    n_skipped_files: int
    n_repeated_ids: int
    disordered: tuple[Shard, ...] = ()  # the rejected crystals that orderings can stand for
    disorder: Tally | None = None  # if orderings do
    is_merged: bool = False  # a crystal's orderings have become one row

    @property
    def n_crystals(self) -> int:
        return sum(shard.n_rows for shard in self.shards)

    @property
    def n_further_orderings(self) -> int:
        """Of disordered crystals, after each one's first."""
        return self.disorder.n_crystals * (self.disorder.n_orderings - 1) if self.disorder else 0

    @property
    def n_rejected(self) -> int:
        return sum(shard.n_rows for shard in self.rejected)

    def paths(self, workspace: Workspace) -> list[Path]:
        return [workspace.structures / shard.file for shard in self.shards]

    def rejected_paths(self, workspace: Workspace) -> list[Path]:
        return [workspace.structures / shard.file for shard in self.rejected]

    def all_paths(self, workspace: Workspace) -> list[Path]:
        shards = (*self.shards, *self.rejected, *self.disordered)
        return [workspace.structures / shard.file for shard in shards]

    def is_whole(self, workspace: Workspace) -> bool:
        return all(map(is_whole, self.all_paths(workspace)))

    def batches(self, workspace: Workspace) -> Iterator[Batch]:
        """The source's rows again, with its columns under their own names."""
        shared = ["id", *STRUCTURE_SCHEMA.names]
        nothing = SHARD_SCHEMA.empty_table().select(shared)
        yield Batch(nothing, n_skipped=self.n_skipped_files)
        for path in self.paths(workspace):
            table = read_shard(path).select([*shared, *self.columns.values()])
            yield Batch(table.rename_columns([*shared, *self.columns]))
        for path in self.rejected_paths(workspace):
            yield Batch(nothing, [Rejection(**row) for row in read_shard(path).to_pylist()])
        for shard in self.disordered:
            table = read_shard(workspace.structures / shard.file)
            yield Batch(nothing, disordered=[DisorderedRows(table, np.zeros(len(table), np.int64))])
