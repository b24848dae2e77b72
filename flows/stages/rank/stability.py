"""A run's hull, and where each candidate lies against it."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from flows.stages.rank.references import HullSources, Reference
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.energies.element_references import reference_gaps, strict_surcharge
from matformer.energies.unearned import unearned_corrections
from matformer.hull import Hull, phase_table
from matformer.properties import MP_GGA
from matformer.trained.card import ModelCard
from matformer.trained.estimates import centres, chance_stable
from matformer.trust.stability import ON_THE_HULL
from storage.disk.engine import connect, copy_to
from storage.disk.plans import by_shard, positions
from storage.disk.shards import Rows, read_columns
from storage.disk.workspace import Workspace

WORSE = pl.max_horizontal("e_above_hull", "e_above_hull_strict")
# What one row shows of `p_formula_stable`. The ranking takes the highest of a formula's rows.
OWN_FORMULA_CHANCE = pl.when("has_stable_form").then(1.0).otherwise("p_stable")


class HullWithStrict(Hull):
    """On the scale `mp-gga`: `strict` has the same phases without their unearned corrections."""

    def __init__(self, tables: Callable[..., Iterable[pl.DataFrame]]) -> None:
        super().__init__(tables(), tables(predicted=True))
        self.strict = Hull(tables(strict=True), tables(strict=True, predicted=True))


def build_hull(
    workspace: Workspace,
    sources: HullSources,
    own: Callable[[bool], Iterable[pl.DataFrame]] = lambda _: (),
    *,
    is_corrected: bool = False,
) -> Hull:
    """`own(strict)` gives the library's predicted phases, which only a relative hull takes."""

    def tables(strict: bool = False, predicted: bool = False) -> Iterable[pl.DataFrame]:
        if predicted:
            return own(strict) if sources.relative else ()
        return (t for each in sources.references for t in reference_phases(workspace, each, strict))

    if not is_corrected:
        return Hull(tables(), tables(predicted=True))
    hull = HullWithStrict(tables)
    hull.reference_gaps = None if sources.relative else reference_gaps(hull)
    return hull


def is_corrected(card: ModelCard) -> bool:
    """Whether a model's energies have the MP2020 corrections, and so a strict distance."""
    return card.source.energy_scale == MP_GGA


def reference_notes(hull: Hull | None) -> tuple[str, ...]:
    if not hull or (gaps := hull.reference_gaps) is None or not gaps.any():
        return ()
    named = ", ".join(f"{SYMBOLS[z]} by {gaps[z]:.2f}" for z in np.flatnonzero(gaps))
    return (
        f"The hull has lower reference energies for some elements than the models: {named} eV an "
        "atom. e_above_hull_strict and p_stable allow for that.",
    )


def reference_phases(
    workspace: Workspace, reference: Reference, strict: bool = False
) -> Iterator[pl.DataFrame]:
    paths = reference.source.paths(workspace)
    with workspace.scratch() as scratch:
        plan = scratch / "phases.parquet"
        with connect(workspace) as connection:
            phases = f"SELECT shard, position, energy FROM ({reference.rows(workspace)})"
            copy_to(connection, f"{phases} ORDER BY shard, position", plan)
        for shard, rows in by_shard(plan):
            energies = pl.Series(rows["energy"]).to_numpy()
            yield _phases(paths[shard], energies, strict, positions(rows))


def predicted_phases(
    structures: Path,
    card: ModelCard,
    scores: pl.DataFrame,
    copies: pl.DataFrame,
    strict: bool = False,
) -> pl.DataFrame:
    """A shard's own predictions, one for each crystal that is in the domain and not known."""
    is_new = copies["duplicate_of"].is_null() & copies["known_energy"].is_null()
    counts = (scores["in_domain"] & is_new).to_numpy()
    return _phases(structures, np.where(counts, centres(card.property, scores), np.nan), strict)


def stability_columns(
    hull: Hull, structures: Path, card: ModelCard, scores: pl.DataFrame, copies: pl.DataFrame
) -> pl.DataFrame:
    """`stability_of` each row of a shard."""
    crystals = Crystals.from_arrow(read_columns(structures, STRUCTURE_SCHEMA.names))
    return stability_of(hull, crystals, card, scores, copies)


def stability_of(
    hull: Hull,
    crystals: Crystals,
    card: ModelCard,
    scores: pl.DataFrame,
    copies: pl.DataFrame,
    *,
    exact: bool = False,
    is_modelled: NDArray[np.bool_] | bool = True,
) -> pl.DataFrame:
    """Place crystals on the hull. A known crystal lies there by its DFT energy, for certain.

    Its prediction would be set against its own true energy, which shows only the model's error.
    A crystal that is not `is_modelled` was calculated here, and keeps that energy.
    """
    is_known = copies["known_energy"].is_not_null()
    by_model = pl.Series(np.broadcast_to(is_modelled, len(crystals)).copy())
    copies = copies.with_columns(pl.when(by_model).then("known_energy"))
    known = pl.col("known_energy").is_not_null()

    def distance(found: pl.DataFrame, unearned: Any) -> pl.Expr:
        # On a hull of predictions, a duplicate lies where its original does.
        lowest = found["decomposition"].list.first().struct.field("id")
        gap = pl.coalesce("known_energy", "value") + unearned - found["hull_energy"]
        is_on_hull = (gap.abs() < ON_THE_HULL) | (~known & (pl.col("duplicate_of") == lowest))
        return pl.when(is_on_hull).then(0.0).otherwise(gap).fill_nan(None)

    found = hull.decompose(crystals)
    strict = plain = distance(found, 0.0)
    if hull.strict:
        is_new = is_modelled * copies["known_energy"].is_null().to_numpy()
        surcharge = strict_surcharge(hull, crystals, exact=exact, is_modelled=is_new)
        strict = distance(hull.strict.decompose(crystals), surcharge)
    table = found.with_columns(*copies, value=centres(card.property, scores))
    table = table.with_columns(e_above_hull=plain, e_above_hull_strict=strict)
    limits = table.select(pl.col("value") - WORSE).to_series().to_numpy()
    chance = pl.Series(chance_stable(card, scores, limits), nan_to_null=True)
    known_formula, parts = hull.knows_formulas(crystals), found["decomposition"]
    is_one_phase = parts.list.len() == 1
    is_element = parts.list.first().struct.field("formula").is_in(SYMBOLS)
    return table.select(
        "e_above_hull",
        "e_above_hull_strict",
        "hull_energy",
        "no_known_compounds",
        "known_as",
        decomposition_text(found["decomposition"]),
        p_stable=pl.when(known).then((WORSE <= 0).cast(float)).otherwise(chance),
        known=is_known,
        known_formula=known_formula,
        has_stable_form=is_one_phase & (known_formula | is_element),
    )


def _phases(
    structures: Path, energies: ArrayLike, strict: bool, rows: Rows | None = None
) -> pl.DataFrame:
    table = read_columns(structures, ["id", "formula", *STRUCTURE_SCHEMA.names], rows)
    crystals = Crystals.from_arrow(table)
    energies = np.add(energies, unearned_corrections(crystals) if strict else 0.0)
    return phase_table(crystals, energies, table["id"], table["formula"])


def decomposition_text(decompositions: pl.Series) -> pl.Series:
    """Such as `0.625 Fe2O3 (mp-19770) + 0.375 O`."""
    part = pl.element().struct
    words = (
        part.field("fraction").round_sig_figs(4).cast(pl.String),
        part.field("formula"),
        "(" + part.field("id") + ")",
    )
    text = pl.concat_str(words, separator=" ", ignore_nulls=True)
    return decompositions.list.eval(text).list.join(" + ")
