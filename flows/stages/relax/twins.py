"""Which relaxed crystals turned out to be known, or the same as each other."""

from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from flows.stages.rank.references import Reference
from flows.stages.relax.store import crystals_in
from matformer.identity.similar import Comparable
from storage.disk.engine import connect, scan
from storage.disk.workspace import Workspace
from storage.jobs.progress import ProgressBar

SAME_ENERGY = 0.015  # eV/atom: two ends of one force field's descents into one minimum
_MARKS = {"duplicate_of": pl.String, "known_as": pl.String, "known_energy": pl.Float64}


def find_twins(
    workspace: Workspace, rows: pl.DataFrame, references: Sequence[Reference]
) -> pl.DataFrame:
    """`duplicate_of`, `known_as` and `known_energy` for relaxed cells with `formula` and `energy`.

    A duplicate is one of the copy with the lowest energy.
    """
    known = _known_crystals(workspace, rows.select("formula").unique(), references)
    cells, marks = crystals_in(rows), {}
    kept: dict[str, list[tuple[str, float, Comparable]]] = defaultdict(list)
    by_energy = (
        rows.with_row_index().sort("energy", "id").select("index", "id", "formula", "energy")
    )
    with ProgressBar("Comparing relaxed crystals", len(rows)) as progress:
        for row, id, formula, energy in by_energy.iter_rows():
            own = Comparable(cells[row])
            near = [each for each in kept[formula] if energy - each[1] < SAME_ENERGY]
            twin = own.first_alike([cell for _, _, cell in near])
            match = own.first_alike([cell for _, _, cell in known[formula]])
            kept[formula] += [(id, energy, own)] * (twin is None)
            known_as = (None, None) if match is None else known[formula][match][:2]
            marks[row] = (None if twin is None else near[twin][0], *known_as)
            progress.advance(1)
    return pl.DataFrame([marks[row] for row in range(len(rows))], _MARKS, orient="row")


def _known_crystals(
    workspace: Workspace, formulas: pl.DataFrame, references: Sequence[Reference]
) -> dict[str, list[tuple[str, float, Comparable]]]:
    """Of each formula, the lowest first."""
    known: dict[str, list[tuple[str, float, Comparable]]] = defaultdict(list)
    for reference in references:
        query = f"""
            SELECT id, formula, energy, lattice, numbers, frac_coords
            FROM (FROM ({reference.rows(workspace)}) WHERE formula IN (FROM wanted)) JOIN (
                SELECT id, lattice, numbers, frac_coords
                FROM {scan(reference.source.paths(workspace))} WHERE formula IN (FROM wanted)
            ) USING (id)
        """
        with connect(workspace) as connection:
            connection.register("wanted", formulas.to_arrow())
            rows = connection.sql(query).pl()
        cells = crystals_in(rows)
        for row, (id, formula, energy) in enumerate(
            rows.select("id", "formula", "energy").iter_rows()
        ):
            known[formula].append((id, energy, Comparable(cells[row])))
    for each in known.values():
        each.sort(key=lambda crystal: (crystal[1], crystal[0]))
    return known
