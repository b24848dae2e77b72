"""The chemical systems at the top of a ranking, with their candidates and hulls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from flows.report.diagrams import Diagram, Section, diagram_of, section_through
from flows.report.facts import Row, rows_of
from flows.stages.rank.phases import System, counts_of, hull_phases, within
from storage.disk.engine import literal
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

if TYPE_CHECKING:
    from storage.disk.engine import Connection

N_SYSTEMS = 6
N_CANDIDATES = 40  # of each system


class BestSystem(NamedTuple):
    elements: System
    candidates: list[Row]  # ranked, best first, with exactly these elements
    picture: Diagram | Section | None  # None for one element, or if the phases are lost

    @property
    def name(self) -> str:
        return "-".join(self.elements)


def best_systems(
    connection: Connection, workspace: Workspace, run: Run, top: Sequence[Row]
) -> list[BestSystem]:
    """Those of the best new compounds, then those of known crystals, then single elements."""
    # The diagrams take formulas in whole numbers, which a disordered crystal's may not be.
    judged = [row for row in top if row["e_above_hull"] is not None and "." not in row["formula"]]
    judged.sort(key=lambda row: (len(_system_of(row)) == 1, row["known"]))
    systems = list(dict.fromkeys(map(_system_of, judged)))[:N_SYSTEMS]
    if not systems:
        return []
    members = _candidates(connection, systems)
    phases = hull_phases(connection, workspace, run, systems)
    best = []
    for system in systems:
        rows = [row for row in members if _system_of(row) == system]
        picture: Diagram | Section | None = None
        if phases is not None and len(system) > 3:
            picture = section_through(rows[0]["formula"], phases)
        elif phases is not None and len(system) > 1:
            picture = diagram_of(system, phases)
        best.append(BestSystem(system, rows, picture))
    return best


def _system_of(row: Row) -> System:
    return tuple(sorted(counts_of(row["formula"])))


def _candidates(connection: Connection, systems: Sequence[System]) -> list[Row]:
    names = ", ".join(literal("-".join(system)) for system in systems)
    best = f"""
        SELECT unnest(min(rank, {N_CANDIDATES})) FROM (
            SELECT rank, array_to_string(list_sort(regexp_extract_all(formula, '[A-Z][a-z]*')), '-')
                   AS chemsys
            FROM rankings WHERE {within(systems)} AND e_above_hull IS NOT NULL
        ) WHERE chemsys IN ({names}) GROUP BY chemsys
    """
    return rows_of(connection, f"FROM rankings WHERE rank IN ({best}) ORDER BY rank")
