"""Which candidates of a ranking are worth a relaxation."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from storage.disk.engine import connect, scan
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace

# A formula's next polymorph waits for this many times as many other formulas as its last did.
POLYMORPH_WAIT = 4
MOST_POLYMORPHS = 4  # more only when nothing else is left
FORMULAS_A_TURN = 3  # of a chemical system, before it too must wait
HOPELESS = 0.2  # eV/atom above the hull; a relaxation that stays there is cut short
SURPRISING = 0.05  # eV/atom over the guess's interval; such a relaxation is tried again


def shortlist(workspace: Workspace, library: Snapshot, ranking: Path, size: int) -> pl.DataFrame:
    """The best, spread over formulas and systems. A known crystal has its DFT energy already."""
    candidates = scan(library.paths(workspace))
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
        ORDER BY nth > {MOST_POLYMORPHS}, ln(turn) + nth * ln({POLYMORPH_WAIT}), rank
        LIMIT {size:d}
    """
    rows = f"""
        SELECT id, ranking.formula, lattice, numbers, frac_coords,
               coalesce(hull_energy + {HOPELESS}, 'inf') AS ceiling,
               upper + {SURPRISING} AS expected
        FROM (SELECT id, lattice, numbers, frac_coords FROM {candidates} WHERE id IN (FROM chosen))
        JOIN (FROM {scan([ranking])} WHERE id IN (FROM chosen)) AS ranking USING (id) ORDER BY rank
    """
    with connect(workspace) as connection:
        connection.execute(f"CREATE TABLE chosen AS {chosen}")
        return connection.sql(rows).pl()
