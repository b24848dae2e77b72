"""A run's hull, and where each candidate lies against it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from flows.stages.rank.references import Reference
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.hull import Hull, phase_table
from matformer.trained.card import ModelCard
from matformer.trained.estimates import centres, chance_stable
from matformer.trust.stability import ON_THE_HULL
from storage.disk.engine import connect, copy_to
from storage.disk.plans import by_shard, positions
from storage.disk.shards import Rows, read_columns
from storage.disk.workspace import Workspace


def reference_phases(workspace: Workspace, reference: Reference) -> Iterator[pl.DataFrame]:
    paths = reference.source.paths(workspace)
    with workspace.scratch() as scratch:
        plan = scratch / "phases.parquet"
        with connect(workspace) as connection:
            phases = f"SELECT shard, position, energy FROM ({reference.rows(workspace)})"
            copy_to(connection, f"{phases} ORDER BY shard, position", plan)
        for shard, rows in by_shard(plan):
            yield _phases(paths[shard], pl.Series(rows["energy"]).to_numpy(), positions(rows))


def predicted_phases(
    structures: Path, card: ModelCard, scores: pl.DataFrame, copies: pl.DataFrame
) -> pl.DataFrame:
    """A shard's own predictions, one for each crystal that is in the domain and not known."""
    counts = scores["in_domain"] & copies["duplicate_of"].is_null() & copies["known_as"].is_null()
    return _phases(structures, np.where(counts.to_numpy(), centres(card.property, scores), np.nan))


def stability_columns(
    hull: Hull, structures: Path, card: ModelCard, scores: pl.DataFrame, copies: pl.DataFrame
) -> pl.DataFrame:
    """`stability_of` each row of a shard."""
    crystals = Crystals.from_arrow(read_columns(structures, STRUCTURE_SCHEMA.names))
    return stability_of(hull, crystals, card, scores, copies)


def stability_of(
    hull: Hull, crystals: Crystals, card: ModelCard, scores: pl.DataFrame, copies: pl.DataFrame
) -> pl.DataFrame:
    """A known crystal is judged by its DFT energy, and so for certain.

    Its prediction would be set against its own true energy, which shows only the model's error.
    """
    found = hull.decompose(crystals)
    known, level = pl.col("known_as").is_not_null(), pl.col("hull_energy")
    # On a hull of predictions, a duplicate lies where its original does.
    lowest = pl.col("decomposition").list.first().struct.field("id")
    gap = pl.coalesce("known_energy", "value") - level
    is_on_hull = (gap.abs() < ON_THE_HULL) | (~known & (lowest == pl.col("duplicate_of")))
    table = found.with_columns(*copies, value=centres(card.property, scores)).with_columns(
        e_above_hull=pl.when(is_on_hull).then(0.0).otherwise(gap).fill_nan(None)
    )
    limits = (table["value"] - table["e_above_hull"]).to_numpy()
    chance = pl.Series(chance_stable(card, scores, limits), nan_to_null=True)
    return table.select(
        "e_above_hull",
        "hull_energy",
        "no_known_compounds",
        "known_as",
        _as_text(found["decomposition"]),
        p_stable=pl.when(known).then((pl.col("e_above_hull") <= 0).cast(float)).otherwise(chance),
        known=known,
        known_formula=hull.knows_formulas(crystals),
    )


def _phases(structures: Path, energies: ArrayLike, rows: Rows | None = None) -> pl.DataFrame:
    table = read_columns(structures, ["id", "formula", *STRUCTURE_SCHEMA.names], rows)
    return phase_table(Crystals.from_arrow(table), energies, table["id"], table["formula"])


def _as_text(decompositions: pl.Series) -> pl.Series:
    """Such as `0.625 Fe2O3 (mp-19770) + 0.375 O`."""
    part = pl.element().struct
    words = (
        part.field("fraction").round_sig_figs(4).cast(pl.String),
        part.field("formula"),
        "(" + part.field("id") + ")",
    )
    text = pl.concat_str(words, separator=" ", ignore_nulls=True)
    return decompositions.list.eval(text).list.join(" + ")
