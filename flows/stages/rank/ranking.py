"""Filtering and ordering the pool of candidates, in SQL."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl
import pyarrow as pa

from flows.stages.rank.conditions import columns_named, condition_without
from flows.stages.rank.pool import (
    ESTIMATE_SCHEMA,
    YIELDING_SCHEMA,
    as_predicted,
    is_generated,
    model_columns,
    own_columns,
    pool_table,
    read_candidates,
)
from matformer.errors import MatformerError
from matformer.generation.candidates import GENERATED_COLUMN
from matformer.properties import Property
from storage.disk.engine import column_types, connect, copy_to, identifier, one_line, scan
from storage.disk.own_columns import CLASH_PREFIX
from storage.disk.runs import RunColumn, RunHull, RunSettings, Step
from storage.disk.shards import as_shard, read_columns, write_shard
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.published.schema import TABLES

if TYPE_CHECKING:
    from storage.disk.engine import Connection

DEFAULT_ORDER = "value"
CLASS_ORDER = "value, p_within DESC"
# p_stable is flat past the calibration's tails, where the distance in interval widths still tells.
STABILITY_ORDER = """
    p_stable DESC, no_known_compounds,
    greatest(e_above_hull, e_above_hull_strict) / if(known, 1, upper - lower), value
"""
# Unchecked, the highest p_stable goes to underestimates, and to whatever fills a gap in the hull.
# The generator's prior holds those back. The power was chosen on validation crystals.
GENERATED_ORDER = "plausibility * p_stable ** 3 DESC, e_above_hull"
# With `--range`: in place of that order, and of those with and without a hull.
RANGE_ORDERS: dict[str | bool, str] = {
    GENERATED_ORDER: "plausibility * p_stable ** 3 * p_in_range DESC, e_above_hull",
    True: "p_stable * p_in_range DESC, e_above_hull",
    False: "p_in_range DESC",
}
N_TRIAL_ROWS = 2048


class Filter(NamedTuple):
    name: str
    condition: str  # SQL that is true of what it keeps
    description: str  # of what it removes


class Revision(NamedTuple):
    """What later stages change in a pool."""

    among: Path | None = None  # a first ranking; only its crystals and the refined ones stay
    refined: Sequence[Path] = ()  # pools whose rows take the place of earlier ones of their id
    figures: Sequence[pl.DataFrame] = ()  # by `id`, new values for some columns
    broken: Sequence[str] = ()  # the ids of guesses that collapsed or exploded
    awaited: frozenset[str] = frozenset()  # columns that a later stage will fill
    refined_first: bool = False  # as when the best were relaxed, and not only mended


def check_sql(
    workspace: Workspace,
    library: Snapshot,
    titles: Sequence[tuple[Property, str]],
    where: str | None,
    order_by: str | None,
    checks: Mapping[str, RunColumn] = {},
) -> None:
    """Try the user's SQL on some of the library, with made-up estimates, before any scoring."""
    if not (where or order_by):
        return
    candidates = read_candidates(library.paths(workspace)[0], library).slice(0, N_TRIAL_ROWS)
    ones = pl.ones(len(candidates), eager=True)
    estimates = pl.DataFrame(dict.fromkeys(ESTIMATE_SCHEMA.names, ones))
    values = (as_predicted(quantity, ones) for quantity, _ in titles)
    predicted = dict(zip(model_columns(titles), values, strict=True))
    predicted |= {name: ones.cast(empty.dtype) for name, empty in no_values(checks).items()}
    sample = pool_table(candidates, own_columns(library, list(predicted)), estimates, predicted)
    with workspace.scratch() as scratch, connect(workspace) as connection:
        _open_pool(connection, library, [write_shard(scratch, sample)], Revision())
        if where:
            with _blaming("--where", sample.column_names):
                _check_condition(connection, where)
        if order_by:
            with _blaming("--order-by", sample.column_names):
                connection.view("pool").order(order_by)  # parses it as a list of sort keys alone
                connection.execute(f"SELECT id FROM pool ORDER BY {_order(order_by)}").fetchall()


def generated_order(workspace: Workspace, library: Snapshot, hull: RunHull | None) -> str | None:
    """The default order for a library that is all generated, against a hull of DFT results."""
    if not hull or hull.relative or not {GENERATED_COLUMN, "plausibility"} <= set(library.columns):
        return None
    name = library.columns["plausibility"]
    priors = (read_columns(path, [name])[name] for path in library.paths(workspace))
    is_complete = all(each.type == pa.float64() and not each.null_count for each in priors)
    return GENERATED_ORDER if is_complete else None


def no_values(checks: Mapping[str, RunColumn]) -> dict[str, pl.Series]:
    kinds = {"float": pl.Float64, "int": pl.Int64, "bool": pl.Boolean, "str": pl.String}
    return {name: pl.Series(name, [], kinds[each.type]) for name, each in checks.items()}


def rank_pool(
    workspace: Workspace,
    library: Snapshot,
    pool: list[Path],
    settings: RunSettings,
    folder: Path,
    revision: Revision = Revision(),  # noqa: B008
) -> tuple[Path, list[Step]]:
    """Write the ranking into `folder`, and count what each filter removed.

    A condition waits until its columns are filled. What has been checked comes before what has not.
    """
    folder.mkdir(exist_ok=True)
    with connect(workspace) as connection, _blaming("--where or --order-by"):
        ours = _open_pool(connection, library, pool, revision)
        where, order_by, awaited = settings.where, settings.order_by, revision.awaited - set(ours)
        if awaited:
            where = where and condition_without(connection, where, awaited)
            order_by = None if awaited & columns_named(connection, None, order_by) else order_by
        stability = STABILITY_ORDER
        for name, hidden in ours.items():
            stability = stability.replace(name, hidden)
        usual = CLASS_ORDER if settings.models[0].classes else DEFAULT_ORDER
        order = order_by or (stability if settings.hull else usual)
        if revision.refined_first:
            connection.register("broken", pa.table({"id": pa.array(revision.broken, pa.string())}))
            order = f"(relaxed OR known) IS true DESC, id IN (FROM broken), {order}"
        if revision.among and order_by in (None, GENERATED_ORDER, *RANGE_ORDERS.values()):
            verdicts = (identifier(name) for name, c in settings.checks.items() if c.is_verdict)
            passed = "".join(f" AND {verdict}" for verdict in verdicts)
            order = f"coalesce((true{passed})::INT, 0.5) DESC, {order}"
        filters = _filters(settings.model_copy(update={"where": where}))
        ranking, steps = _rank(connection, settings, filters, _order(order), ours, folder)
    n_usable = library.n_crystals
    first = Step(name="rejected", removed=library.n_rejected, left=n_usable, description="unusable")
    return ranking, [first, *steps]


def _open_pool(
    connection: Connection, library: Snapshot, pool: list[Path], revision: Revision
) -> dict[str, str]:
    """Make the view `pool`. Gives the hidden name of each column that yields to the library's."""
    rows = f"FROM {scan(pool)}"
    if revision.among:
        ranked = f"id IN (SELECT id FROM {scan([revision.among])})"
        rows = f"SELECT * REPLACE (NULL::VARCHAR AS duplicate_of) {rows} WHERE {ranked}"
    for later in (scan([path]) for path in revision.refined):
        rows = f"FROM ({rows}) WHERE id NOT IN (SELECT id FROM {later}) UNION ALL FROM {later}"
    for n, figures in enumerate(revision.figures):
        connection.register(f"figures_{n}", figures.to_arrow())
        names = (identifier(name) for name in figures.columns if name != "id")
        new = ", ".join(f"coalesce(new.{name}, old.{name}) AS {name}" for name in names)
        joined = f"({rows}) AS old LEFT JOIN figures_{n} AS new USING (id)"
        rows = f"SELECT old.* REPLACE ({new}) FROM {joined}"
    taken = {name.lower() for name in library.columns.values()}
    taken -= {"space_group"} if is_generated(library) else set()
    ours = {name: identifier(f"run:{name}") for name in YIELDING_SCHEMA.names if name in taken}
    for name, hidden in ours.items():
        rows = (
            f"SELECT * REPLACE ({CLASH_PREFIX}{name} AS {name}), {name} AS {hidden} FROM ({rows})"
        )
    connection.execute(f"CREATE VIEW pool AS {rows}")
    return ours


def _rank(
    connection: Connection,
    settings: RunSettings,
    filters: list[Filter],
    order: str,
    ours: Mapping[str, str],
    folder: Path,
) -> tuple[Path, list[Step]]:
    passes = list(accumulate((f"({f.condition}\n)" for f in filters), "{} AND {}".format))
    # Duplicates go last, so that a crystal stays if any of its copies passes the other filters.
    surplus = f"""
        SELECT id FROM pool
        WHERE (duplicate_of IS NOT NULL OR id IN (SELECT duplicate_of FROM pool)) AND {passes[-2]}
        QUALIFY row_number() OVER (
            PARTITION BY coalesce(duplicate_of, id) ORDER BY duplicate_of IS NOT NULL, n_atoms, id
        ) > 1
    """
    fixed = [name for name in TABLES["rankings"].columns if name not in ("run_id", "rank")]
    names = [*fixed, *(model.column for model in settings.models), *settings.checks]
    columns = ", ".join(f"{ours.get(n, identifier(n))} AS {identifier(n)}" for n in names)
    rows = f"FROM pool WHERE {passes[-1]} ORDER BY {order}"
    ranking = f"SELECT row_number() OVER () AS rank, {columns} FROM ({rows})"
    counts = ", ".join(f"count(*) FILTER (WHERE {condition})" for condition in passes)
    connection.execute(f"CREATE TABLE surplus AS {surplus}")
    [n_left] = connection.execute(f"SELECT count(*), {counts} FROM pool").fetchall()
    copy_to(connection, ranking, folder / "ranking.parquet")
    steps = [
        Step(name=each.name, removed=before - left, left=left, description=each.description)
        for each, (before, left) in zip(filters, pairwise(n_left), strict=True)
    ]
    return as_shard(folder / "ranking.parquet"), steps


def _filters(settings: RunSettings) -> list[Filter]:
    """In the order of the funnel."""
    filters = [
        Filter("in_domain", "in_domain", f"outside the domain of {settings.models[0].name}"),
        Filter(
            "min_ewt",
            f"p_within >= '{settings.min_ewt!r}'::DOUBLE",
            f"p_within under {settings.min_ewt:g} at a threshold of {settings.ewt_threshold:g}",
        ),
    ]
    if settings.where:
        condition = " ".join(settings.where.split())
        filters.append(Filter("where", settings.where, f"failing: {condition}"))
    return [*filters, Filter("duplicates", "id NOT IN (FROM surplus)", "the same crystal again")]


def _order(order_by: str) -> str:
    return f"{order_by}\n, id"  # the line break ends any comment


def _check_condition(connection: Connection, where: str) -> None:
    import duckdb

    duckdb.SQLExpression(where)  # parses it as one expression alone
    [kind] = column_types(connection, f"SELECT ({where}\n) FROM pool").values()
    if kind != "BOOLEAN":
        raise MatformerError(
            f"--where must be true or false, and '{where}' is a {kind}. "
            'Give a condition, such as "n_atoms <= 20".'
        )
    connection.execute(f"SELECT count(*) FILTER (WHERE ({where}\n)) FROM pool").fetchall()


@contextmanager
def _blaming(option: str, columns: Sequence[str] = ()) -> Iterator[None]:
    import duckdb

    try:
        yield
    except (duckdb.ProgrammingError, duckdb.DataError, duckdb.NotSupportedError) as error:
        advice = f"The columns are: {', '.join(columns)}." if columns else "The scores are kept."
        cause = one_line(error).split(" Candidate bindings")[0]
        raise MatformerError(f"A mistake in {option}: {cause} {advice}") from None
