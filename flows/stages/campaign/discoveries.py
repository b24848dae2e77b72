"""A campaign's crystals as they are now known. All of it is derived again for each entry."""

from collections.abc import Collection, Mapping, Sequence

import polars as pl

from flows.stages.campaign.record import CHEMSYS, DFT_CELL, IS_DISTINCT
from flows.stages.rank.competition import against_rivals
from flows.stages.rank.conditions import condition_without
from flows.stages.rank.ranking import blaming, check_where, no_values
from flows.stages.rank.stability import WORSE, decomposition_text
from flows.stages.refine.shortlist import CELL
from matformer.generation.systems import System, system_name
from matformer.hull import Hull
from matformer.trust.stability import ON_THE_HULL
from storage.disk.campaigns import Campaign
from storage.disk.engine import connect
from storage.disk.runs import RunColumn
from storage.published.campaign_tables import DISCOVERIES

_TYPES = {
    "VARCHAR": pl.String(),
    "DOUBLE": pl.Float64(),
    "BIGINT": pl.Int64(),
    "INTEGER": pl.Int32(),
    "BOOLEAN": pl.Boolean(),
    "VARCHAR[]": pl.List(pl.String),
    "DOUBLE[]": pl.List(pl.Float64),
    "SMALLINT[]": pl.List(pl.Int16),
}
SCHEMA = {name: _TYPES[column.type] for name, column in DISCOVERIES.columns.items()}
IS_FIND = pl.col("on_hull") & ~pl.col("known")


def no_discoveries(checks: Mapping[str, RunColumn]) -> pl.DataFrame:
    return pl.DataFrame(schema=SCHEMA).hstack(list(no_values(checks).values()))


def discoveries_so_far(campaign: Campaign) -> pl.DataFrame:
    """The latest entry's discoveries, or an empty table before the first round."""
    rows = campaign.discoveries()
    return no_discoveries({}) if rows is None else rows


def discoveries_of(
    name: str,
    record: pl.DataFrame,
    judged: pl.DataFrame,
    hull: Hull,
    checks: Mapping[str, RunColumn],
    before: pl.DataFrame,
    number: int,
) -> pl.DataFrame:
    """Place the distinct crystals on the hull that they make with the known phases, best first.

    `judged` has the judge's rows, `before` the last entry's discoveries, and `number` is the round.
    """
    rows = judged.drop(set(record.columns) - {"id"}, strict=False)
    rows = record.filter(IS_DISTINCT).join(rows, on="id", maintain_order="left")
    if rows.is_empty():
        return no_discoveries(checks)
    rivals = rows.filter("in_domain", ~pl.col("known")).with_columns(energy="competing_energy")
    found = against_rivals(hull, rivals, rows)
    above = pl.col("competing_energy") - found["level"]
    is_beaten = (above > ON_THE_HULL) & (found["level"] < pl.col("hull_energy") - ON_THE_HULL)
    n_copies = record.group_by(id="copy_of").len("n_copies")
    rows = rows.with_columns(
        *(pl.coalesce(own, usual).alias(usual) for own, usual in zip(DFT_CELL, CELL, strict=True)),
        campaign=pl.lit(name),
        formation_energy="value",
        e_above_known_hull=WORSE,
        e_above_hull=pl.when(is_beaten).then(above).otherwise(WORSE),
        on_hull=above <= ON_THE_HULL,
        displaced_by=pl.when(is_beaten).then(decomposition_text(found["decomposition"])),
        elements=CHEMSYS.str.split("-"),
        message="dft_message",
        meets_condition=True,
    )
    earlier = before.select("id", "demoted_in_round", was_on_hull="on_hull")
    rows = (
        rows.join(n_copies, on="id", how="left")
        .join(record.group_by("formula").len("n_tried"), on="formula")
        .join(earlier, on="id", how="left")
    )
    demoted = pl.when("was_on_hull").then(number).otherwise("demoted_in_round")
    rows = rows.with_columns(
        n_atoms=pl.col("numbers").list.len(),
        n_found=pl.col("n_copies").fill_null(0) + 1,
        demoted_in_round=pl.when(~pl.col("on_hull")).then(demoted),
    ).sort(~pl.col("on_hull"), "e_above_hull", "id")
    table = rows.select(pl.col(column).cast(kind) for column, kind in SCHEMA.items())
    if "checks" in rows:
        return table.hstack(rows["checks"].struct.unnest())
    return table.with_columns(empty.clear(len(table)) for empty in no_values(checks).values())


def with_condition(
    discoveries: pl.DataFrame,
    systems: Sequence[System],
    where: str | None,
    awaited: Collection[str] = (),
) -> pl.DataFrame:
    """Fill `meets_condition`. Terms of the condition that name an `awaited` column are left out."""
    meets = pl.col("chemsys").is_in([system_name(system) for system in systems])
    if where:
        with connect(None) as connection, blaming("--where", discoveries.columns):
            connection.register("discoveries", discoveries.to_arrow())
            ready = condition_without(connection, where, awaited) or "true"
            ids = connection.sql(f"SELECT id FROM discoveries WHERE ({ready}\n)").pl()["id"]
        meets &= pl.col("id").is_in(ids.implode())
    return discoveries.with_columns(meets_condition=meets)


def check_condition(where: str | None, checks: Mapping[str, RunColumn]) -> None:
    """Refuse a condition that is no SQL over the columns of `discoveries`."""
    if where:
        table = no_discoveries(checks)
        with connect(None) as connection, blaming("--where", table.columns):
            connection.register("pool", table.to_arrow())
            check_where(connection, where)
