"""Putting a refiner's cells into a `PendingRun`, as the third release offered it."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import polars as pl

from flows.compat.pending_runs import PendingRun
from flows.stages.rank.competition import rivalry
from flows.stages.rank.copies import library_copies
from flows.stages.rank.scored import ScoredLibrary, gather_models
from flows.stages.refine.cells import as_library
from flows.stages.score.scoring import score_library
from matformer.trained.card import ModelCard
from storage.disk.engine import connect, scan
from storage.disk.registry import StoredModel
from storage.disk.shards import read_columns, write_shard
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor

# The first model's card and scores, with what the refiner measured weighed in.
Weigh = Callable[[ModelCard, pl.DataFrame], tuple[ModelCard, pl.DataFrame]]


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
