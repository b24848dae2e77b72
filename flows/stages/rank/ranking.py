"""Filtering and ordering the pool of candidates, in SQL."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl
import pyarrow as pa

from flows.stages.rank.pool import (
    ESTIMATE_SCHEMA,
    as_predicted,
    model_columns,
    own_columns,
    pool_table,
    read_candidates,
)
from matformer.errors import MatformerError
from matformer.generation.candidates import GENERATED_COLUMN
from matformer.properties import Property
from storage.disk.engine import column_types, connect, copy_to, identifier, one_line, scan
from storage.disk.runs import RunHull, RunSettings, Step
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
    CASE WHEN known THEN e_above_hull ELSE e_above_hull / (upper - lower) END, value
"""
# Unchecked, the highest p_stable goes to underestimates, and to whatever fills a gap in the hull.
# The generator's prior holds those back. The power was chosen on validation crystals.
GENERATED_ORDER = "plausibility * p_stable ** 3 DESC, e_above_hull"
N_TRIAL_ROWS = 2048


class Filter(NamedTuple):
    name: str
    condition: str  # SQL that is true of what it keeps
    description: str  # of what it removes


class Rechecked(NamedTuple):
    figures: pl.DataFrame  # by `id`, the pool's columns for crystals that were relaxed
    broken: pl.Series  # the ids of those that collapsed or exploded


def check_sql(
    workspace: Workspace,
    library: Snapshot,
    titles: Sequence[tuple[Property, str]],
    where: str | None,
    order_by: str | None,
) -> None:
    """Try the user's SQL on some of the library, with made-up estimates, before any scoring."""
    if not (where or order_by):
        return
    candidates = read_candidates(library.paths(workspace)[0], library).slice(0, N_TRIAL_ROWS)
    ones = pl.ones(len(candidates), eager=True)
    estimates = pl.DataFrame(dict.fromkeys(ESTIMATE_SCHEMA.names, ones))
    values = (as_predicted(quantity, ones) for quantity, _ in titles)
    predicted = dict(zip(model_columns(titles), values, strict=True))
    sample = pool_table(candidates, own_columns(library, list(predicted)), estimates, predicted)
    with workspace.scratch() as scratch, connect(workspace) as connection:
        connection.execute(f"CREATE VIEW pool AS FROM {scan([write_shard(scratch, sample)])}")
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


def rank_pool(
    workspace: Workspace, library: Snapshot, pool: list[Path], settings: RunSettings, folder: Path
) -> tuple[Path, list[Step]]:
    """Write the ranking into `folder`, and count what each filter removed."""
    folder.mkdir()
    with connect(workspace) as connection, _blaming("--where or --order-by"):
        connection.execute(f"CREATE VIEW pool AS FROM {scan(pool)}")
        ranking, steps = _rank(connection, settings, _filters(settings), "", folder)
    n_usable = library.n_crystals
    first = Step(name="rejected", removed=library.n_rejected, left=n_usable, description="unusable")
    return ranking, [first, *steps]


def rank_again(
    workspace: Workspace,
    pool: list[Path],
    ranking: Path,
    rechecked: Rechecked,
    settings: RunSettings,
) -> tuple[Path, list[Step]]:
    """Replace a ranking by one of the same crystals, some with new figures. Gives its new steps.

    What a force field or DFT has checked comes first, and what broke in relaxing last.
    """
    changed = [identifier(name) for name in rechecked.figures.columns if name != "id"]
    replaced = ", ".join(f"figures.{name} AS {name}" for name in changed)
    rows = f"""
        WITH ranked AS (FROM {scan(pool)} WHERE id IN (SELECT id FROM {scan([ranking])}))
        SELECT * REPLACE (NULL::VARCHAR AS duplicate_of) FROM ranked ANTI JOIN figures USING (id)
        UNION ALL
        SELECT ranked.* REPLACE ({replaced}, true AS relaxed) FROM ranked JOIN figures USING (id)
    """
    tiers = "(relaxed OR known) IS true DESC, id IN (FROM broken), "
    filters = [
        Filter(f"relaxed_{each.name}", each.condition, f"once relaxed, {each.description}")
        for each in _filters(settings)
    ]
    with connect(workspace) as connection, _blaming("--where or --order-by"):
        connection.register("figures", rechecked.figures.to_arrow())
        connection.register("broken", rechecked.broken.to_frame().to_arrow())
        connection.execute(f"CREATE VIEW pool AS {rows}")
        again, steps = _rank(connection, settings, filters, tiers, ranking.parent)
    if again != ranking:
        ranking.unlink()
    return again, [step for step in steps if step.removed]


def _rank(
    connection: Connection, settings: RunSettings, filters: list[Filter], tiers: str, folder: Path
) -> tuple[Path, list[Step]]:
    """Of the view `pool`. `tiers` are sort keys that go before the run's own."""
    passes = list(accumulate((f"({f.condition}\n)" for f in filters), "{} AND {}".format))
    # Duplicates go last, so that a crystal stays if any of its copies passes the other filters.
    surplus = f"""
        SELECT id FROM pool
        WHERE (duplicate_of IS NOT NULL OR id IN (SELECT duplicate_of FROM pool)) AND {passes[-2]}
        QUALIFY row_number() OVER (
            PARTITION BY coalesce(duplicate_of, id) ORDER BY duplicate_of IS NOT NULL, n_atoms, id
        ) > 1
    """
    usual = CLASS_ORDER if settings.models[0].classes else DEFAULT_ORDER
    order = tiers + _order(settings.order_by or (STABILITY_ORDER if settings.hull else usual))
    fixed = [name for name in TABLES["rankings"].columns if name not in ("run_id", "rank")]
    columns = ", ".join(map(identifier, [*fixed, *(model.column for model in settings.models)]))
    ranking = f"""
        SELECT row_number() OVER () AS rank, *
        FROM (SELECT {columns} FROM pool WHERE {passes[-1]} ORDER BY {order})
    """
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
