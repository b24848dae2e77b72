"""Which candidates of a ranking are worth a relaxation."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from flows.stages.rank.competition import DEVIATION, ENERGY, NEEDED, against_rivals
from flows.stages.rank.pool import is_generated
from flows.stages.refine.relax import SURPRISING, constraint_columns
from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.hull import Hull
from matformer.numerics.arrays import Floats
from storage.disk.engine import connect, scan
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace

# A formula's next polymorph waits for this many times as many other formulas as its last did.
POLYMORPH_WAIT = 4
MOST_POLYMORPHS = 4  # more only when nothing else is left
FORMULAS_A_TURN = 3  # of a chemical system, before it too must wait
HOPELESS = 0.2  # eV/atom above the hull; a relaxation that stays there is cut short
ELEMENT_POLYMORPHS = 12  # on a relative hull, where the elements anchor every other distance
MOST_TAUGHT = 500  # relaxations that a round learns from; its memory grows with them
ROWS_AT_ONCE = 4096
RIDGE = 1.5  # what a kind of guess has shown counts against this many that changed nothing


def best_unrelaxed(
    workspace: Workspace, library: Snapshot, ranking: Path, size: int, *, anchored: bool = False
) -> pl.DataFrame:
    """Choose the best, spread over formulas and systems, and pass over the known crystals."""
    candidates = scan(library.paths(workspace))
    kept = ["id", "chemsys", *STRUCTURE_SCHEMA.names, *constraint_columns(library)]
    priors = (
        "prototype, plausibility"
        if is_generated(library)
        else "'' AS prototype, 1.0 AS plausibility"
    )
    cell = ", ".join([*kept, priors])
    anchors = f"regexp_full_match(formula, '[A-Z][a-z]*') AND nth <= {ELEMENT_POLYMORPHS}"
    chosen = f"""
        WITH polymorphs AS (
            SELECT id, formula, rank, row_number() OVER (PARTITION BY formula ORDER BY rank) AS nth
            FROM {scan([ranking])} WHERE known IS NOT true
        ), formulas AS (
            SELECT formula, row_number() OVER (ORDER BY rank) * ceil(row_number() OVER (
                PARTITION BY list_sort(regexp_extract_all(formula, '[A-Z][a-z]*')) ORDER BY rank
            ) / {FORMULAS_A_TURN}) AS turn
            FROM polymorphs WHERE nth = 1
        )
        SELECT id FROM polymorphs JOIN formulas USING (formula)
        ORDER BY ({anchors} AND {anchored} AND nth * 10 <= {size:d}) DESC, nth > {MOST_POLYMORPHS},
                 ln(turn) + nth * ln({POLYMORPH_WAIT}), rank
        LIMIT {size:d}
    """
    rows = f"""
        SELECT cells.*, {NEEDED.removeprefix("id, ")}, charge_balanced,
               coalesce(hull_energy + {HOPELESS}, 'inf') AS ceiling,
               upper + {SURPRISING} AS expected
        FROM (SELECT {cell} FROM {candidates} WHERE id IN (SELECT id FROM chosen)) AS cells
        JOIN (FROM {scan([ranking])} WHERE id IN (SELECT id FROM chosen)) USING (id)
        JOIN chosen USING (id) ORDER BY chosen.rowid
    """
    with connect(workspace) as connection:
        connection.execute(f"CREATE TABLE chosen AS {chosen}")
        return connection.sql(rows).pl()


def next_to_relax(
    hull: Hull, tried: pl.Series, found: pl.DataFrame, hopefuls: pl.DataFrame, size: int
) -> pl.DataFrame:
    """Choose those of `hopefuls` that are likeliest to lie under the hull and all that was found.

    `tried` has the ids that were relaxed, and `found` the judged rows of those that ended well. A
    candidate is expected to move as the relaxed ones that are like it did.
    """
    is_tried = pl.col("id").is_in(tried.implode())
    done, left = hopefuls.filter(is_tried), hopefuls.filter(~is_tried)
    if found.is_empty() or left["formula"].str.contains(".", literal=True).any():
        return left.head(size)
    found = found.with_columns(energy=ENERGY)
    moved = done.join(found.select("id", "energy"), on="id", how="left", maintain_order="left")
    changes = moved.select(
        (pl.col("energy") - ENERGY).fill_null(HOPELESS).clip(-HOPELESS, HOPELESS)
    )
    left = left.with_columns(shift=_foreseen(done, changes.to_series().to_numpy(), left))
    rivals = found.filter("in_domain", ~pl.col("known"), ~pl.col("formula").str.contains(r"\."))
    good = rivals.filter(pl.col("energy") < pl.col("hull_energy")).unique("formula")
    rows = (
        left.hstack(against_rivals(hull, rivals, left))
        .join(good.group_by("chemsys").len("n_found"), on="chemsys", how="left")
        .join(done.group_by("formula").len("n_tried"), on="formula", how="left")
        .with_columns(pl.col("n_found", "n_tried").fill_null(0))
    )
    spans = rows.select((pl.col("level") - ENERGY - pl.col("shift")) / DEVIATION).to_series()
    rows = rows.with_columns(odds=pl.when(pl.col("p_stable").is_not_null()).then(log_ndtr(spans)))
    rows = rows.sort("odds", "id", descending=[True, False], nulls_last=True)
    polymorph = pl.col("n_tried") + pl.int_range(pl.len()).over("formula")
    turn = (pl.col("n_found") + pl.int_range(pl.len()).over("chemsys")) // FORMULAS_A_TURN
    wait = (polymorph + turn) * math.log(POLYMORPH_WAIT) - pl.col("odds")
    return rows.sort(wait, nulls_last=True, maintain_order=True).head(size).select(hopefuls.columns)


def _foreseen(tried: pl.DataFrame, changes: Floats, others: pl.DataFrame) -> Floats:
    """How far relaxing would move the others: a ridge regression on what guesses have in common."""
    tried, changes = tried.tail(MOST_TAUGHT), changes[-MOST_TAUGHT:]
    rows = pl.concat([tried, others])
    plausibility = pl.col("plausibility").cast(pl.Float64, strict=False).clip(1e-6).log()
    terms = rows.select(
        constant=pl.lit(3.0),
        unbalanced=2.0 * ~pl.col("charge_balanced"),
        prior=plausibility / 3,
        doubt=DEVIATION / 0.03,
        depth=(ENERGY - pl.col("hull_energy")).clip(-HOPELESS, HOPELESS) / 0.1,
    )
    return foreseen_changes(terms, rows.select("chemsys", "prototype", "formula"), changes)


def foreseen_changes(terms: pl.DataFrame, kinds: pl.DataFrame, changes: Floats) -> Floats:
    """Predict the change of each row after the first `len(changes)`, which had these changes.

    It is a ridge regression on the numbers in `terms`, and on which of the `kinds` a row is.
    """
    x, n_taught = np.nan_to_num(terms.cast(pl.Float64).to_numpy()), len(changes)
    codes = kinds.select(pl.all().fill_null("").rank("dense")).to_numpy()

    def alike(rows: slice) -> Floats:
        shared = x[rows] @ x[:n_taught].T
        for column in codes.T:
            shared += column[rows, None] == column[:n_taught]
        return shared

    weights = np.linalg.solve(alike(slice(n_taught)) + RIDGE * np.eye(n_taught), changes)
    starts = range(n_taught, len(x), ROWS_AT_ONCE)
    parts = [alike(slice(start, start + ROWS_AT_ONCE)) @ weights for start in starts]
    return np.concatenate([np.empty(0), *parts])
