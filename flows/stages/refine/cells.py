"""Rows of cells as a library, which is scored and searched for duplicates as any other is."""

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from flows.stages.rank.scored import gather_models
from flows.stages.score.scoring import score_library
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.numerics.hardware import Precision
from matformer.trained.card import read_card
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL, find_model
from storage.disk.engine import connect, scan
from storage.disk.registry import StoredModel, bundled_model
from storage.disk.shards import KEY, key_array, read_columns, write_shard
from storage.disk.snapshots import Origin, Shard, Snapshot
from storage.disk.workspace import Workspace
from storage.intake.ingestion import described
from storage.jobs.executors import Executor


def crystals_in(rows: pl.DataFrame) -> Crystals:
    return Crystals.from_arrow(rows.select(STRUCTURE_SCHEMA.names).to_arrow())


def for_refined_cells(workspace: Workspace, model: StoredModel) -> StoredModel:
    """Swap the bundled model of unrelaxed cells for that of relaxed ones. Any other stays."""
    is_bundled = model.card.model_id == read_card(find_model(GGA_UNRELAXED_MODEL)).model_id
    return bundled_model(workspace, GGA_MODEL) if is_bundled else model


def as_snapshot(workspace: Workspace, cells: pl.DataFrame) -> Snapshot:
    """Store rows with `id`, `formula` and the cell as a library of one shard."""
    table = described(cells.select("id", *STRUCTURE_SCHEMA.names).to_arrow())
    # A disordered crystal keeps its own formula, and so never counts as one of its orderings.
    formulas = cells["formula"].to_arrow().cast(pa.string())
    table = table.set_column(table.column_names.index("formula"), "formula", formulas)
    return Snapshot(
        origin=Origin(name="shortlist", version=""),
        shards=[Shard(file=write_shard(workspace.structures, table).name, n_rows=len(table))],
        rejected=[],
        columns={},
        n_atoms=int(cells["numbers"].list.len().sum()),
        n_skipped_files=0,
        n_repeated_ids=0,
    )


def as_library(workspace: Workspace, source: Snapshot, cells: pl.DataFrame) -> Snapshot:
    """Store cells as a library of one shard, each with the columns of its `origin` in `source`."""
    paths = source.paths(workspace)
    found = f"""
        SELECT file_index AS shard, file_row_number AS position, id AS origin
        FROM {scan(paths)} WHERE id IN (FROM wanted)
    """
    with connect(workspace) as connection:
        connection.register("wanted", cells.select("origin").to_arrow())
        places = connection.sql(found).pl()
    places = cells.select("origin").with_row_index().join(places, on="origin").sort("shard")
    names = pq.read_schema(paths[0]).names
    parts = places.group_by("shard", maintain_order=True)
    tables = (read_columns(paths[n], names, part["position"].to_numpy()) for (n,), part in parts)
    table = pa.concat_tables(tables).take(places["index"].arg_sort().to_arrow())
    crystals = crystals_in(cells)
    new = dict(zip(STRUCTURE_SCHEMA.names, crystals.to_arrow().columns, strict=True)) | {
        "id": cells["id"].to_arrow(),
        "n_atoms": pa.array(crystals.n_atoms),
        "volume_per_atom": pa.array(crystals.volume_per_atom),
        KEY: key_array(crystals.keys()),
    }
    for name, column in new.items():
        field = table.field(name)
        table = table.set_column(names.index(name), field, column.cast(field.type))
    shard = Shard(file=write_shard(workspace.structures, table).name, n_rows=len(table))
    kept = {"shards": [shard], "n_atoms": len(crystals.numbers)}
    return source.model_copy(update=kept | {"rejected": [], "disordered": (), "disorder": None})


def scores_of(
    workspace: Workspace,
    library: Snapshot,
    model: StoredModel,
    executor: Executor,
    device: str,
    precision: Precision = "exact",
) -> pl.DataFrame:
    """Score a library that fits in memory, and give a row for each of its crystals."""
    score_library(workspace, library, [model], executor, precision, device)
    with workspace.scratch() as scratch:
        [scored] = gather_models(workspace, library, [model], precision, scratch)
        return scored.read(0, library.n_crystals)
