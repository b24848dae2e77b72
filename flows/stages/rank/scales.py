"""Refusing a hull whose energies are on another scale than the model's.

Two DFT methods differ by a few tenths of an eV/atom on much of chemistry, and there the model is
sure and wrong. On crystals that are merely unusual it is less sure, and its misses are smaller.
"""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

from flows.stages.rank.references import HullSources, Reference, UnfitHull
from flows.stages.score.scoring import gather_scores, score_library, scores_folder
from matformer.numerics.hardware import Precision
from matformer.properties import find_column
from matformer.trained.card import ModelCard
from matformer.trained.estimates import describe
from storage.disk.engine import connect, copy_to
from storage.disk.plans import by_shard, integers, positions
from storage.disk.registry import StoredModel
from storage.disk.shards import KEY, read_columns, write_shard
from storage.disk.snapshots import SHARD_SCHEMA, Shard
from storage.disk.workspace import Workspace
from storage.intake.sources import declared_scale
from storage.jobs.executors import Executor
from storage.remote import REMOTE_NAMES

log = logging.getLogger(__name__)

N_SAMPLED = 500
# For each miss, in eV/atom outside the 90% interval, the share of crystals that may exceed it.
ALLOWED_SHARES = {0.1: 0.2, 0.05: 0.5}
# Errors within a chemical system go together, so evidence is counted in systems.
MIN_SYSTEMS = 20
SIGNIFICANCE = 1e-3
GROSS_MISS = 1.0  # eV/atom; a median past this shows another quantity or unit, however few rows
LARGEST_FORMATION_ENERGY = 4.5  # eV/atom, in size: that of the most stable fluorides


def check_declared_scales(card: ModelCard, names: Iterable[str]) -> None:
    """Of the sources among `names` that state theirs, before anything is downloaded."""
    declared = {f"the model {card.name}": card.source.energy_scale}
    declared |= {name: declared_scale(name) for name in names}
    known = [(name, scale) for name, scale in declared.items() if scale]
    for name, scale in known[1:]:
        if scale != known[0][1]:
            raise UnfitHull(
                f"{name} is on the energy scale '{scale}' and {known[0][0]} on '{known[0][1]}', "
                "which differ by more than a model's error. Use a model and a hull on one scale."
            )


def check_scales(
    workspace: Workspace,
    hull: HullSources,
    model: StoredModel,
    executor: Executor,
    precision: Precision = "exact",
    device: str = "auto",
) -> None:
    check_declared_scales(model.card, [reference.name for reference in hull.references])
    for reference in hull.references:
        if not reference.source.origin.has_structures:
            _check_table(workspace, reference)
        elif not _is_training_source(reference, model.card):
            sample = _score_sample(workspace, reference, model, executor, precision, device)
            judge_sample(sample, f"'{reference.column}' of {reference.name}", model.card.name)


def judge_sample(sample: pl.DataFrame, energies: str, model: str) -> None:
    """`sample` has each crystal's `chemsys`, DFT `energy`, `lower`, `upper` and `in_domain`."""
    from scipy.special import bdtrc

    energy = pl.col("energy")
    outside = pl.max_horizontal(pl.col("lower") - energy, energy - pl.col("upper"))
    sample = sample.filter("in_domain")
    misses = sample.select(outside).to_series().to_numpy()
    if not len(misses):
        log.warning(
            "The scale of %s is unchecked: it is outside the domain of %s.", energies, model
        )
        return
    if (typical := np.median(misses)) > GROSS_MISS:
        raise UnfitHull(
            f"{energies} is not on the energy scale of {model}: half of a sample lies over "
            f"{typical:.3g} eV/atom from its predictions. Give formation energies in eV/atom."
        )
    n_systems, doubts = sample["chemsys"].n_unique(), []
    for miss, allowed in ALLOWED_SHARES.items():
        share = np.mean(misses > miss)
        if share <= allowed:
            continue
        doubts.append(
            f"{share:.0%} of {len(misses):,} crystals sampled lie over {miss} eV/atom "
            "outside its 90% interval"
        )
        by_chance = bdtrc(round(share * n_systems) - 1, n_systems, allowed)
        if n_systems >= MIN_SYSTEMS and by_chance < SIGNIFICANCE:
            raise UnfitHull(
                f"{energies} is not on the energy scale of {model}: {doubts[-1]}. Use a model on "
                "that scale, or fine-tune one on this source with `matformer train --init`."
            )
    if doubts:
        log.warning("Check that %s is on the energy scale of %s: %s.", energies, model, doubts[0])


def _check_table(workspace: Workspace, reference: Reference) -> None:
    """With no structures to score, only what is plainly no formation energy can be refused."""
    rows, source = reference.rows(workspace), reference.source
    elements = """
        SELECT min(energy) AS lowest FROM phases
        WHERE regexp_full_match(formula, '[A-Z][a-z]?') GROUP BY formula
    """
    query = f"""
        WITH phases AS ({rows})
        SELECT count(*), median(energy), (SELECT median(lowest) FROM ({elements})) FROM phases
    """
    with connect(workspace) as connection:
        [(n_phases, usual, usual_element)] = connection.execute(query).fetchall()
    if abs(usual) > LARGEST_FORMATION_ENERGY or (usual_element or 0) < -GROSS_MISS:
        raise UnfitHull(
            f"'{reference.column}' of {reference.name} is typically {usual:.3g}, and looks like "
            "total energies or another unit. Give formation energies in eV/atom."
        )
    if n_left_out := source.n_crystals + source.n_rejected - n_phases:
        bad = (each.message for batch in source.batches(workspace) for each in batch.rejected)
        log.warning(
            "%s rows of %s have no usable formula or energy, and are not in the hull. %s",
            *(f"{n_left_out:,}", reference.name, next(bad, "")),
        )


def _is_training_source(reference: Reference, card: ModelCard) -> bool:
    """A database keeps its scale from release to release. A file must be the very same."""
    origin, columns = reference.source.origin, list(reference.source.columns)
    learned = find_column(card.property.name, columns) or reference.column
    return (
        learned == reference.column
        and Path(origin.name).name == card.source.name
        and (origin.name in REMOTE_NAMES or origin.version == card.source.version)
    )


def _score_sample(
    workspace: Workspace,
    reference: Reference,
    model: StoredModel,
    executor: Executor,
    precision: Precision,
    device: str,
) -> pl.DataFrame:
    """The lowest keys: a fair sample, which mostly has its scores already after a small change."""
    lowest = f"FROM ({reference.rows(workspace)}) ORDER BY {KEY}, energy LIMIT {N_SAMPLED}"
    paths = reference.source.paths(workspace)
    with workspace.scratch() as scratch:
        plan, output = scratch / "sample.parquet", scratch / "scores.parquet"
        with connect(workspace) as connection:
            copy_to(
                connection, f"SELECT shard, position, energy FROM ({lowest}) ORDER BY ALL", plan
            )
        parts = list(by_shard(plan))
        table = pa.concat_tables(
            read_columns(paths[shard], SHARD_SCHEMA.names, positions(rows)) for shard, rows in parts
        )
        shard = Shard(file=str(write_shard(scratch, table)), n_rows=len(table))  # an absolute path
        size = {"shards": [shard], "n_atoms": int(integers(table["n_atoms"]).sum())}
        sample = reference.source.model_copy(update=size)
        score_library(workspace, sample, [model], executor, precision, device)
        stored = scores_folder(workspace, model.card.model_id, precision)
        gather_scores(workspace, sample, stored, output)
        scores = pl.read_parquet(output, glob=False, hive_partitioning=False)
    energies = pl.concat(pl.Series("energy", rows["energy"]) for _, rows in parts)
    systems = pl.Series("chemsys", table["chemsys"])
    return describe(model.card, scores).with_columns(scores["in_domain"], energies, systems)
