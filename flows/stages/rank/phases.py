"""The phases that made a finished run's hull, in a few chemical systems."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from flows.stages.rank.references import Reference
from matformer.hull import MAX_ENERGY
from storage.disk.engine import literal, scan
from storage.disk.records import Record
from storage.disk.reports import report_files
from storage.disk.runs import Run
from storage.disk.shards import is_whole, list_shards
from storage.disk.workspace import Workspace
from storage.intake.sources import stored_snapshot

if TYPE_CHECKING:
    from storage.disk.engine import Connection

System = tuple[str, ...]  # element symbols


class Phase(NamedTuple):
    id: str | None  # None: an element at 0
    formula: str
    energy: float  # of formation, eV/atom
    predicted: bool  # a candidate on a relative hull, and no DFT result


class _KeptPhases(Record):
    systems: list[System]
    phases: list[Phase]


def counts_of(formula: str) -> dict[str, int]:
    """For a formula as `matformer.crystal.formulas` writes it."""
    return {symbol: int(n or 1) for symbol, n in re.findall(r"([A-Z][a-z]*)(\d*)", formula)}


def within(systems: Iterable[System]) -> str:
    """The SQL condition that `formula` has only elements of one of these systems."""
    pattern = "|".join(rf"(?:(?:{'|'.join(system)})\d*)+" for system in systems)
    return f"regexp_full_match(formula, {literal(pattern)})"


def hull_phases(
    connection: Connection, workspace: Workspace, run: Run, systems: Collection[System]
) -> list[Phase] | None:
    """The lowest phase of each formula, or None if they were not kept and a source has changed."""
    path = report_files(workspace, run).phases
    kept = _KeptPhases.read_if_whole(path)
    if kept and set(systems) <= set(kept.systems):
        return kept.phases
    sources = _sources(workspace, run, within(systems))
    if sources is None:
        return None
    lowest = f"""
        SELECT first(id ORDER BY energy, id), formula, min(energy),
               first(predicted ORDER BY energy, id)
        FROM ({" UNION ALL ".join(sources)}) WHERE abs(energy) <= {MAX_ENERGY}
        GROUP BY formula ORDER BY formula
    """
    phases = [Phase(*row) for row in connection.execute(lowest).fetchall()]
    with suppress(OSError):  # a workspace that is read-only can still be reported on
        _KeptPhases(systems=list(systems), phases=phases).write(path)
    return phases


def _sources(workspace: Workspace, run: Run, wanted: str) -> list[str] | None:
    """SQL for the `id, formula, energy, predicted` of each, if all are as the run had them."""
    hull = run.settings.hull
    assert hull
    queries = []
    for used in hull.references:
        source = stored_snapshot(workspace, used.name)
        if not source or source.origin.version != used.version or not source.is_whole(workspace):
            return None
        rows = Reference(source, used.column).rows(workspace)
        queries.append(
            f"SELECT id, formula, energy, false AS predicted FROM ({rows}) WHERE {wanted}"
        )
    if not hull.relative:
        return queries
    copies = [path for path in list_shards(workspace.copies / str(run.copies)) if is_whole(path)]
    if not copies or not run.library.is_whole(workspace):
        return None
    files = run.files(workspace)
    energy, guesses = "value", "true"
    if run.relaxation:  # as `with_refined` has them
        relaxed = f"FROM {scan(files['relaxations'])} WHERE formation_energy IS NOT NULL"
        energy, guesses = "upper", f"id NOT IN (SELECT id {relaxed})"
        queries.append(f"""
            SELECT id, formula, formation_energy AS energy, true AS predicted
            FROM ({relaxed}) JOIN (SELECT id, formula FROM {scan(files["candidates"])}) USING (id)
            WHERE {wanted}
        """)
    own = f"""
        SELECT id, formula, {energy} AS energy, true AS predicted
        FROM {scan(files["predictions"])} JOIN (
            SELECT id, formula FROM (
                SELECT file_index AS shard, file_row_number AS position, id, formula
                FROM {scan(files["candidates"])} WHERE {wanted}
            ) ANTI JOIN (
                FROM {scan(copies)} WHERE duplicate_of IS NOT NULL OR isfinite(known_energy)
            ) USING (shard, position)
        ) USING (id)
        WHERE {guesses} AND in_domain AND model_id = {literal(run.settings.models[0].model_id)}
    """
    return [*queries, own]
