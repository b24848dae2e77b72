"""The chemical systems at the top of a ranking, with their candidates and hulls."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from flows.report.diagrams import Diagram, Section, diagram_of, section_through
from flows.report.facts import Row
from flows.stages.rank.phases import Phase, System, counts_of, hull_phases
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

if TYPE_CHECKING:
    from storage.disk.engine import Connection

N_SYSTEMS = 6  # in the section of phase diagrams
MAX_SYSTEMS = 10  # with those that only cards show
N_FIRST = 10  # rows whose systems come before the rest
N_CANDIDATES = 40  # of each system


class BestSystem(NamedTuple):
    elements: System
    candidates: list[Row]  # ranked, best first, with exactly these elements
    picture: Diagram | Section | None  # None for one element, or if the phases are lost
    further: Sequence[Row] = ()  # the page's other rows of this system, which only their cards mark

    @property
    def name(self) -> str:
        return "-".join(self.elements)


def best_systems(
    connection: Connection,
    workspace: Workspace,
    run: Run,
    top: Sequence[Row],
    also_kept: Sequence[System] = (),
) -> list[BestSystem]:
    """The `leading_systems` of these rows. The phases of `also_kept` stay stored with theirs."""
    if not (systems := leading_systems(top)):
        return []
    all_phases = hull_phases(connection, workspace, run, [*systems, *also_kept])
    members: dict[System, list[Row]] = {system: [] for system in systems}
    for row in filter(_can_be_drawn, top):
        members.get(_system_of(row), []).append(row)
    best = []
    for system, rows in members.items():
        phases = all_phases
        if phases is None:  # the sources have changed, but an earlier report may have kept these
            phases = hull_phases(connection, workspace, run, [system])
        picture: Diagram | Section | None = None
        if phases is not None and len(system) > 3:
            picture = section_through(rows[0]["formula"], _within(system, phases))
        elif phases is not None and len(system) > 1:
            picture = diagram_of(system, _within(system, phases))
        best.append(BestSystem(system, rows[:N_CANDIDATES], picture, rows[N_CANDIDATES:]))
    return best


def leading_systems(top: Sequence[Row]) -> list[System]:
    """Those of the first rows, then those of new compounds, known crystals and single elements."""
    rows = [row for row in top if _can_be_drawn(row)]
    first = [row for row in rows[:N_FIRST] if len(_system_of(row)) > 1]
    rows.sort(key=lambda row: (len(_system_of(row)) == 1, row["known"]))
    return list(dict.fromkeys(map(_system_of, first + rows)))[:MAX_SYSTEMS]


def _can_be_drawn(row: Row) -> bool:
    """The diagrams take formulas in whole numbers, which a disordered crystal's may not be."""
    return row["e_above_hull"] is not None and "." not in row["formula"]


def _within(system: System, phases: Sequence[Phase]) -> list[Phase]:
    elements = set(system)
    return [phase for phase in phases if elements.issuperset(_elements_of(phase.formula))]


def _system_of(row: Row) -> System:
    return _elements_of(row["formula"])


@lru_cache(maxsize=8192)
def _elements_of(formula: str) -> System:
    return tuple(sorted(counts_of(formula)))
