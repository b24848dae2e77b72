"""Refusing a hull whose energies are on another scale than the model's."""

import logging
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl
import pyarrow as pa

from flows.stages.rank.references import FORMATION_ENERGY, HullSources, Reference, UnfitHull
from flows.stages.score.scoring import gather_scores, score_library, scores_folder
from matformer.energies.agreement import (
    ALLOWED_SHARES,
    GROSS_MISS,
    MIN_SYSTEMS,
    N_SAMPLED,
    SIGNIFICANCE,
    disagreement,
)
from matformer.energies.other_corrections import other_corrections, warn_of_other_corrections
from matformer.numerics.hardware import Precision
from matformer.properties import find_column, property_of
from matformer.trained.card import ModelCard
from matformer.trained.estimates import describe
from storage.disk.batch import Batch
from storage.disk.engine import connect, copy_to, scan
from storage.disk.plans import by_shard, integers, positions
from storage.disk.registry import StoredModel
from storage.disk.shards import KEY, read_columns, write_shard
from storage.disk.snapshots import SHARD_SCHEMA, Shard
from storage.disk.workspace import Workspace
from storage.intake.stated_scales import scale_conflict, scale_of
from storage.jobs.executors import Executor
from storage.remote import REMOTE_NAMES

__all__ = [
    "ALLOWED_SHARES",
    "GROSS_MISS",
    "MIN_SYSTEMS",
    "N_SAMPLED",
    "SIGNIFICANCE",
    "check_declared_scales",
    "check_one_scale",
    "check_scales",
    "check_unscored",
    "judge_sample",
]

log = logging.getLogger(__name__)

N_NAMED = 30  # rows that are left out
LARGEST_FORMATION_ENERGY = 4.5  # eV/atom, in size: that of the most stable fluorides
FORMULA_SPREAD = 0.03  # eV/atom: how far two sources' lowest energies of a formula usually differ


def check_declared_scales(card: ModelCard, names: Iterable[str]) -> None:
    """Of the sources among `names` that state theirs, before anything is downloaded."""
    given = {f"the model {card.name}": card.source.energy_scale}
    check_one_scale(given, names, "Use a model and a hull on one scale.")


def check_one_scale(given: Mapping[str, str | None], names: Iterable[str], advice: str) -> None:
    if conflict := scale_conflict(given, names):
        raise UnfitHull(f"{conflict} {advice}")


def check_scales(
    workspace: Workspace,
    hull: HullSources,
    model: StoredModel,
    executor: Executor,
    precision: Precision = "exact",
    device: str = "auto",
) -> None:
    check_declared_scales(model.card, [reference.name for reference in hull.references])
    scale = model.card.source.energy_scale
    for reference in check_unscored(workspace, hull, scale):
        if not _is_training_source(reference, model.card):
            sample = _score_sample(workspace, reference, model, executor, precision, device)
            judge_sample(sample, f"'{reference.column}' of {reference.name}", model.card.name)
            if not scale_of(reference.source.origin):
                warn_of_other_corrections(reference.name, sample.filter("in_domain"), scale)


def has_other_corrections(
    workspace: Workspace,
    hull: HullSources,
    model: StoredModel,
    executor: Executor,
    precision: Precision,
    device: str,
) -> bool:
    """Whether a hull that states no scale has the Materials Project's other set of corrections.

    Its two scales are too close for `check_scales` to refuse one for the other.
    """
    if any(scale_of(each.source.origin) for each in hull.references):
        return False
    samples = (
        _score_sample(workspace, each, model, executor, precision, device).filter("in_domain")
        for each in hull.references
        if each.source.origin.has_structures
    )
    return any(other_corrections(each, model.card.source.energy_scale) for each in samples)


def check_unscored(workspace: Workspace, hull: HullSources, scale: str | None) -> list[Reference]:
    """Check what needs no model, and give the sources that do.

    One that states the scale is believed: results that were chosen for their low predictions often
    miss them, and are on the model's scale all the same.
    """
    stated = [each for each in hull.references if scale and _states_scale(each)]
    for table in (each for each in hull.references if not each.source.origin.has_structures):
        _check_table(workspace, table)
        if stated and table not in stated:
            warn_of_other_corrections(table.name, _shared_formulas(workspace, table, stated), scale)
    return [each for each in hull.with_structures if each not in stated]


def judge_sample(sample: pl.DataFrame, energies: str, model: str) -> None:
    """`sample` has each crystal's `chemsys`, DFT `energy`, `lower`, `upper` and `in_domain`."""
    sample = sample.filter("in_domain")
    if sample.is_empty():
        log.warning(
            "The scale of %s is unchecked: it is outside the domain of %s.", energies, model
        )
    if not (doubt := disagreement(sample)):
        return
    if doubt.is_certain:
        advice = (
            "Give formation energies in eV/atom."
            if doubt.is_gross
            else "Use a model on that scale, or fine-tune one on this source with "
            "`matformer train --init`."
        )
        raise UnfitHull(
            f"{energies} is not on the energy scale of {model}: {doubt.evidence}. {advice}"
        )
    log.warning("Check that %s is on the energy scale of %s: %s.", energies, model, doubt.evidence)


def _states_scale(reference: Reference) -> bool:
    is_formation = property_of(reference.column).name == FORMATION_ENERGY
    return is_formation and bool(scale_of(reference.source.origin))


def _shared_formulas(
    workspace: Workspace, table: Reference, stated: list[Reference]
) -> pl.DataFrame:
    """A sample for `other_corrections`: a table's energies beside those of a stated scale."""
    others = " UNION ALL ".join(f"({each.rows(workspace)})" for each in stated)
    query = f"""
        SELECT numbers, chemsys, energy, value,
               value - {FORMULA_SPREAD} AS lower, value + {FORMULA_SPREAD} AS upper
        FROM (SELECT formula, min(energy) AS energy FROM ({table.rows(workspace)}) GROUP BY ALL)
        JOIN (SELECT formula, min(energy) AS value FROM ({others}) GROUP BY ALL) USING (formula)
        JOIN (
            SELECT DISTINCT ON (formula) formula, chemsys, numbers
            FROM {scan(table.source.paths(workspace))}
        ) USING (formula)
        ORDER BY hash(formula) LIMIT {N_SAMPLED}
    """
    with connect(workspace) as connection:
        return pl.DataFrame(connection.sql(query).to_arrow_table())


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
        bad = [why for batch in source.batches(workspace) for why in _left_out(batch, reference)]
        log.warning(
            "%s rows of %s have no usable formula or energy, and are not in the hull. %s%s",
            *(f"{n_left_out:,}", reference.name, " ".join(bad[:N_NAMED])),
            f" And {len(bad) - N_NAMED:,} more." * (len(bad) > N_NAMED),
        )


def _left_out(batch: Batch, reference: Reference) -> list[str]:
    table = batch.table.to_pydict()  # a batch of rejections has no columns
    rows = zip(table.get("id", ()), table.get(reference.column, ()), strict=False)
    lacking = [id for id, energy in rows if energy is None or not math.isfinite(energy)]
    return [each.message for each in batch.rejected] + [f"'{id}' has no energy." for id in lacking]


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
    own = (pl.Series(name, table[name]) for name in ("chemsys", "numbers"))
    return describe(model.card, scores).with_columns(scores["in_domain"], energies, *own)
