"""What the commands on given crystals share: reading them, and a hull with a model on its scale."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import polars as pl
import pyarrow.parquet as pq

from flows.stages.disorder.merging import lowest_orderings
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.options import listed
from flows.stages.rank.references import HullSources, Reference, UnfitHull, open_hull
from flows.stages.rank.scales import check_scales
from flows.stages.rank.stability import build_hull
from flows.stages.requests import SELF
from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.errors import MatformerError
from matformer.hull import Hull
from matformer.properties import MP_GGA
from matformer.trained.catalogue import DEFAULT_MODEL, GGA_MODEL
from storage.disk.registry import StoredModel, bundled_model
from storage.disk.shards import read_columns
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import combine
from storage.jobs.executors import Executor

log = logging.getLogger(__name__)

ON_EACH_SCALE = (GGA_MODEL, "mp-formation-energy", DEFAULT_MODEL)


class GivenSources(NamedTuple):
    workspace: Workspace
    fetch: Callable[[str], Snapshot]
    force_field: ForceFieldChoice
    executor: Executor

    def library(self, names: Sequence[str], orderings: int | None) -> Snapshot:
        """With the lowest of its orderings for each disordered crystal."""
        library = combine(self.workspace, [self.fetch(name) for name in dict.fromkeys(names)])
        how = self.executor, self.force_field.device
        return lowest_orderings(self.workspace, library, orderings, *how)

    def crystals(
        self, names: Sequence[str], orderings: int | None
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """`id`, `formula` and the cell; and `id` and `message` of what is unusable."""
        library, columns = (
            self.library(names, orderings),
            ["id", "formula", *STRUCTURE_SCHEMA.names],
        )
        none = pl.DataFrame(schema=dict.fromkeys(("id", "formula"), pl.String))
        none = none.hstack(pl.DataFrame(STRUCTURE_SCHEMA.empty_table()))
        rows = (pl.DataFrame(read_columns(path, columns)) for path in library.paths(self.workspace))
        rejected = [
            (each["id"], f"{each['reason']}: {each['message']}")
            for path in library.rejected_paths(self.workspace)
            for each in pq.ParquetFile(path).read().to_pylist()
        ]
        if not (library.n_crystals or rejected):
            raise MatformerError(f"{library.origin.name} holds no crystal. Name structure files.")
        schema = dict.fromkeys(("id", "message"), pl.String)
        return pl.concat([none, *rows]), pl.DataFrame(rejected, schema, orient="row")

    def hull(
        self, names: Sequence[str], column: str | None, known: str | list[str] | None = None
    ) -> tuple[HullSources | None, Hull | None, StoredModel]:
        """With the bundled model of formation energies whose scale it is on."""
        workspace, faults = self.workspace, []
        if SELF in names:
            raise MatformerError(f"Name DFT energies for --hull, such as {MP_GGA}.")
        if not (sources := open_hull(workspace, names, column, self.fetch)):
            return None, None, bundled_model(workspace, GGA_MODEL)
        for model in (bundled_model(workspace, name) for name in ON_EACH_SCALE):
            try:
                check_scales(
                    workspace, sources, model, self.executor, device=self.force_field.device
                )
            except UnfitHull as error:
                faults.append(error)
                continue
            sources = sources._replace(known=[Reference(self.fetch(n), "") for n in listed(known)])
            is_corrected = model.card.source.energy_scale == MP_GGA
            return sources, build_hull(workspace, sources, is_corrected=is_corrected), model
        raise faults[0]
