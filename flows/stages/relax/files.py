"""`matformer relax`: relaxing given crystals, and writing them as a library."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from flows.stages.disorder.merging import lowest_orderings
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.refined import as_library, scores_of
from flows.stages.rank.summary import describe_endings
from flows.stages.relax.cells import (
    INITIAL,
    IS_SOUND,
    SURPRISING,
    constraint_columns,
    relax_rows,
    relaxations_table,
    weighing,
    with_network,
)
from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.methods.relaxation import Relaxation
from matformer.properties import MP_GGA
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL
from matformer.trained.estimates import describe
from storage.disk.outputs import check_output, write_output
from storage.disk.registry import bundled_model
from storage.disk.shards import read_columns
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import SCALE_KEY, check_source, combine, fetch_source, require_crystals
from storage.jobs.executors import Executor

log = logging.getLogger(__name__)

FORCE_FIELD_KEY = "force_field"  # in the file's metadata: its energies are a model's, not DFT's


def relax_files(
    workspace: Workspace,
    sources: Sequence[str],
    output: Path,
    relaxer: ForceFieldChoice,
    executor: Executor,
    *,
    orderings: int | None = None,
    keep_cell: bool = False,
) -> pl.DataFrame:
    """Write a row for each usable crystal, and give those rows."""
    check_output(output, "holds no relaxed cells", FORCE_FIELD_KEY)
    for source in sources:
        check_source(source)
    relaxer.check()
    with workspace.in_use():
        library = given_crystals(workspace, sources, orderings, executor, relaxer.device)
        table = relax_library(
            workspace, library, relaxer, executor, Relaxation(keep_cell=keep_cell)
        )
    write_output(output, table.to_arrow(), {SCALE_KEY: MP_GGA, FORCE_FIELD_KEY: relaxer.name})
    log.info("%s", describe_endings(relaxer.name, dict(table["ending"].value_counts().iter_rows())))
    return table


def given_crystals(
    workspace: Workspace,
    sources: Sequence[str],
    orderings: int | None,
    executor: Executor,
    device: str,
) -> Snapshot:
    """One library, with the lowest of its orderings for each disordered crystal."""
    parts = [fetch_source(workspace, each) for each in dict.fromkeys(sources)]
    library = lowest_orderings(workspace, combine(workspace, parts), orderings, executor, device)
    require_crystals(workspace, library)
    for path in library.rejected_paths(workspace):
        for each in pq.ParquetFile(path).read().to_pylist():
            log.warning("Rejected %s: %s: %s", *each.values())
    return library


def relax_library(
    workspace: Workspace,
    library: Snapshot,
    choice: ForceFieldChoice,
    executor: Executor,
    method: Relaxation = Relaxation(),  # noqa: B008
) -> pl.DataFrame:
    """The columns of `relaxations`, with each crystal's formula and first cell."""
    before, after = (bundled_model(workspace, name) for name in (GGA_UNRELAXED_MODEL, GGA_MODEL))
    constraints, how = constraint_columns(library), (executor, choice.device)
    tables = []
    for shard, path in zip(library.shards, library.paths(workspace), strict=True):
        part = library.model_copy(update={"shards": [shard]})
        names = ["id", "formula", *STRUCTURE_SCHEMA.names, *constraints]
        upper = describe(before.card, scores_of(workspace, part, before, *how))["upper"]
        guesses = pl.DataFrame(read_columns(path, names))
        guesses = guesses.with_columns(ceiling=np.inf, expected=upper + SURPRISING)
        rows, _ = relax_rows(workspace, guesses, choice, executor, method)
        scores = scores_of(workspace, as_library(workspace, part, rows), after, *how)
        rows = with_network(rows, scores["estimate"])
        promised = describe(*weighing(choice.calibration(workspace), rows)(after.card, scores))
        promised = promised.hstack(rows.select("id", "ending")).filter(IS_SOUND)
        table = relaxations_table(rows, promised, choice.name).insert_column(1, guesses["formula"])
        tables.append(table.hstack([*rows.select(INITIAL), *guesses.select(constraints)]))
    return pl.concat(tables)
