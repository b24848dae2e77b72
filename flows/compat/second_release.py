"""What the second release's own way of ranking relaxed cells offered, on today's stages."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl

from flows.compat.relaxing_runs import relaxations_table, weighing
from flows.stages.force_fields import GPU_FACTOR
from flows.stages.force_fields import ForceFieldChoice as Relaxer
from flows.stages.preflight import default_models
from flows.stages.rank.ranking import Revision, rank_pool
from flows.stages.rank.references import Reference
from flows.stages.rank.run import AGAIN
from flows.stages.refine import relax as cells
from flows.stages.refine.cells import crystals_in
from flows.stages.refine.judge import MAX_UNDERCUT, with_network
from flows.stages.refine.runner import JOB_ATOMS, N_JOBS, SCORES_A_RELAXATION
from flows.stages.refine.shortlist import IS_SOUND
from flows.stages.requests import ScreenRequest
from flows.stages.score.loaded import load_model
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.energies.corrections import mp2020_corrections
from matformer.graph.builder import build_graphs
from matformer.identity.similar import find_alike
from matformer.methods import cell_values
from matformer.numerics.hardware import Precision
from matformer.relaxation.calibration import energy_calibration
from matformer.trained.card import ModelCard, read_card
from matformer.trained.catalogue import DEFAULT_MODEL, GGA_MODEL, GGA_UNRELAXED_MODEL, find_model
from matformer.trained.estimates import describe
from storage.disk.engine import connect, scan
from storage.disk.runs import RunSettings, Step
from storage.disk.shards import KEY, key_array, write_shard
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor, LocalExecutor

__all__ = ["GPU_FACTOR", "JOB_ATOMS", "MAX_UNDERCUT", "N_JOBS", "SCORES_A_RELAXATION"]

log = logging.getLogger(__name__)

CRYSTALS_AT_ONCE, SAME_ENERGY = 2048, 0.015
_CELL = STRUCTURE_SCHEMA.names


class Verdicts(NamedTuple):
    card: ModelCard
    scores: pl.DataFrame
    table: pl.DataFrame


class Rechecked(NamedTuple):
    figures: pl.DataFrame
    broken: pl.Series


def default_model(*, relaxing: bool) -> str:
    return GGA_UNRELAXED_MODEL if relaxing else DEFAULT_MODEL


def model_for_guesses(request: ScreenRequest) -> str:
    return default_models(replace(request, systems=request.systems or [], hull=request.hulls))[0]


def relax_guesses(
    workspace: Workspace, guesses: pl.DataFrame, relaxer: Relaxer, executor: Executor
) -> tuple[pl.DataFrame, int]:
    named = guesses.with_columns(id=pl.lit(""))
    rows, n_computed = cells.relax_rows(workspace, named, relaxer, executor)
    energy = pl.col("energy").fill_null(np.nan) + _corrections(rows, relaxer)
    return rows.select(
        *_CELL, energy, "ending", "n_steps", "message", guesses["ceiling"]
    ), n_computed


def relax_job(guesses: pl.DataFrame, relaxer: Relaxer, folder: Path) -> int:
    with TemporaryDirectory() as scratch:
        rows, _ = relax_guesses(Workspace(scratch), guesses, relaxer, LocalExecutor(1))
    write_shard(folder, rows.to_arrow().append_column(KEY, key_array(guesses[KEY].to_list())))
    return len(guesses)


def _corrections(rows: pl.DataFrame, relaxer: Relaxer) -> np.ndarray | float:
    return mp2020_corrections(crystals_in(rows)) if energy_calibration(relaxer.name) else 0.0


def score_cells(model: Path, cells: Crystals, precision: Precision, device: str) -> pl.DataFrame:
    loaded = load_model(model, device)
    return loaded.score(build_graphs(cells, loaded.card.graph), precision)


def judge(guesses: pl.DataFrame, results: pl.DataFrame, relaxer: Relaxer) -> Verdicts:
    made, calibration = crystals_in(results), energy_calibration(relaxer.name)
    raw = results.with_columns(pl.col("energy") - _corrections(results, relaxer)).to_dicts()
    rows = cells.as_rows(
        guesses, [r | cell_values(made[c]) for c, r in enumerate(raw)], calibration
    )
    scores = score_cells(folder := find_model(GGA_MODEL), made, "exact", relaxer.device)
    rows = with_network(rows, scores["estimate"])
    sound, scores = rows.filter(IS_SOUND), scores.filter(rows.select(IS_SOUND).to_series())
    card, scores = weighing(calibration, sound)(read_card(folder), scores)
    promised = describe(card, scores).with_columns(sound["id"])
    return Verdicts(card, scores, relaxations_table(rows, promised, relaxer.name))


def find_twins(
    workspace: Workspace, rows: pl.DataFrame, references: Sequence[Reference]
) -> pl.DataFrame:
    own = rows.with_row_index().sort("energy", "id")
    parts = [own.select("id", "formula", *_CELL, energy=pl.lit(None, pl.Float64))]
    with connect(workspace) as connection:
        for each in references:
            given = f"SELECT id, {', '.join(_CELL)} FROM {scan(each.source.paths(workspace))}"
            known = connection.sql(f"FROM ({each.rows(workspace)}) JOIN ({given}) USING (id)").pl()
            parts.append(known.join(own, on="formula", how="semi").select(parts[0].columns))
    both = pl.concat(parts, how="vertical_relaxed")
    found = find_alike(crystals_in(both), both["formula"].to_list(), both["energy"].to_list())
    return found.select(
        duplicate_of=both["id"][found["copy_of"]],
        known_as=both["id"][found["known_as"]],
        known_energy=both["energy"][found["known_as"]],
    )[own["index"].arg_sort()]


def rank_again(
    workspace: Workspace,
    pool: list[Path],
    ranking: Path,
    rechecked: Rechecked,
    settings: RunSettings,
) -> tuple[Path, list[Step]]:
    figures, library = (
        rechecked.figures.with_columns(relaxed=True),
        Snapshot.model_construct(columns={}, shards=[], rejected=[]),
    )
    rows = pl.concat(pl.read_parquet(path.read_bytes()) for path in pool)
    rows = rows.update(figures, on="id", how="inner", include_nulls=True)
    with workspace.scratch() as scratch:
        refined = write_shard(scratch, rows.to_arrow())
        broken = rechecked.broken.to_list()
        revision = Revision(ranking, [refined], broken=broken, refined_first=True)
        again, (_, *steps) = rank_pool(workspace, library, pool, settings, ranking.parent, revision)
    if again != ranking:
        ranking.unlink()
    return again, [s.model_copy(update={"name": AGAIN + s.name}) for s in steps if s.removed]
