"""A refiner's cells as a library, which is scored, matched and ranked as any other is."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from flows.stages.rank.competition import rivalry
from flows.stages.rank.copies import library_copies
from flows.stages.rank.run import PendingRun
from flows.stages.rank.scored import ScoredLibrary, gather_models
from flows.stages.score.scoring import score_library
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.numerics.hardware import Precision
from matformer.trained.card import ModelCard, read_card
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL, find_model
from storage.disk.engine import connect, scan
from storage.disk.registry import StoredModel, bundled_model
from storage.disk.shards import KEY, key_array, read_columns, write_shard
from storage.disk.snapshots import Shard, Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor

# The first model's card and scores, with what the refiner measured weighed in.
Weigh = Callable[[ModelCard, pl.DataFrame], tuple[ModelCard, pl.DataFrame]]


def crystals_in(rows: pl.DataFrame) -> Crystals:
    return Crystals.from_arrow(rows.select(STRUCTURE_SCHEMA.names).to_arrow())


def for_refined_cells(workspace: Workspace, model: StoredModel) -> StoredModel:
    """The bundled model of guesses has a twin for relaxed cells. A user's own model stays."""
    is_bundled = model.card.model_id == read_card(find_model(GGA_UNRELAXED_MODEL)).model_id
    return bundled_model(workspace, GGA_MODEL) if is_bundled else model


def as_library(workspace: Workspace, source: Snapshot, cells: pl.DataFrame) -> Snapshot:
    """`cells` has `id`, the cell, and `origin`: the row of `source` whose columns it takes."""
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


def top_cells(
    workspace: Workspace, pending: PendingRun, n_rows: int, among: str = "true"
) -> pl.DataFrame:
    """The best rows as `as_library` takes them, each with its latest cell.

    Against a hull, `formation_energy` is the one that puts it at its worse distance.
    """
    libraries = [pending.run.library, *(each.library for each in pending.refined.values())]
    cells = " UNION ALL ".join(
        f"SELECT {layer} AS layer, id, lattice, numbers, frac_coords "
        f"FROM {scan(library.paths(workspace))} WHERE id IN (SELECT id FROM best)"
        for layer, library in enumerate(libraries)
    )
    query = f"""
        WITH best AS (FROM {scan([pending.ranking])} WHERE {among} ORDER BY rank LIMIT {n_rows:d})
        SELECT id, coalesce(parent, id) AS origin, lattice, numbers, frac_coords,
               hull_energy + greatest(e_above_hull, e_above_hull_strict) AS formation_energy
        FROM best JOIN ({cells}) USING (id)
        QUALIFY layer = max(layer) OVER (PARTITION BY id) ORDER BY rank
    """
    with connect(workspace) as connection:
        return connection.sql(query).pl()


def scores_of(
    workspace: Workspace,
    library: Snapshot,
    model: StoredModel,
    executor: Executor,
    device: str,
    precision: Precision = "exact",
) -> pl.DataFrame:
    score_library(workspace, library, [model], executor, precision, device)
    with workspace.scratch() as scratch:
        [scored] = gather_models(workspace, library, [model], precision, scratch)
        return scored.read(0, library.n_crystals)


def scored_cells(
    workspace: Workspace,
    pending: PendingRun,
    cells: pl.DataFrame,
    models: Sequence[StoredModel],
    weigh: Weigh,
    marks: Mapping[str, pl.Expr],
    executor: Executor,
    device: str,
) -> ScoredLibrary:
    """`cells` are as `as_library` takes them, the lowest of each formula first."""
    library, precision = (
        as_library(workspace, pending.run.library, cells),
        pending.run.settings.precision,
    )
    score_library(workspace, library, models, executor, precision, device)
    scratch = Path(tempfile.mkdtemp(dir=pending.folder.parent))
    scored = [
        replace(
            own,
            used=own.used.model_copy(update=run.used.model_dump(include={"column", "threshold"})),
        )
        for own, run in zip(
            gather_models(workspace, library, models, precision, scratch),
            pending.scored,
            strict=True,
        )
    ]
    card, scores = weigh(scored[0].card, scored[0].read(0, len(cells)))
    scored[0] = replace(scored[0], card=card, scores=write_shard(scratch, scores.to_arrow()))
    references = pending.sources.with_structures if pending.sources else ()
    copies = library_copies(workspace, library, references, lowest_first=True)
    parents = dict(
        cells.filter(pl.col("id") != pl.col("origin")).select("id", "origin").iter_rows()
    )
    parent = pl.col("id").replace_strict(parents, default=None, return_dtype=pl.String)
    return ScoredLibrary(
        library, scored, copies, {"relaxed": pl.lit(True), "parent": parent, **marks}
    )


def with_refined(
    workspace: Workspace, pending: PendingRun, by: str, cells: ScoredLibrary
) -> PendingRun:
    """These rows take the place of their ids' earlier ones, when the run is ranked again."""
    refined = {**pending.refined, by: cells}
    layers, scratch = list(refined.values()), pending.folder.parent
    if pending.sources and pending.sources.relative:
        ids = pl.Series(read_columns(layers[0].library.paths(workspace)[0], ["id"])["id"])
        pending = pending.on_own_hull(workspace, lambda s: layers[0].phases(workspace, s), ids)
    done = [
        each.estimate(workspace, pending.hull, pending.extras, scratch, scratch) for each in layers
    ]
    predictions = pl.concat(
        pl.read_parquet((scratch / name).read_bytes()) for names, _ in done for name in names
    ).unique(["id", "model_id"], keep="last", maintain_order=True)
    pools = list(chain.from_iterable(pool for _, pool in done))
    figures = dict(pending.figures)
    if pending.hull:
        rows = pl.concat(pl.read_parquet(path.read_bytes()) for path in pools)
        latest = write_shard(
            scratch, rows.unique("id", keep="last", maintain_order=True).to_arrow()
        )
        among_refined = rivalry(workspace, pending.hull, [latest], are_checked=True)
        earlier = figures.get("rivals", among_refined).join(rows, on="id", how="anti")
        figures["rivals"] = pl.concat([earlier, among_refined])
    revision = pending.revision._replace(refined=pools)
    pending = pending._replace(refined=refined, revision=revision, figures=figures)
    pending = pending.with_table("refined_predictions", predictions)
    return pending.with_run(refined=tuple(each.library for each in layers))
