"""What relaxing changed: each checked crystal's energy before and after."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from flows.report.facts import Row, rows_of
from flows.report.svg import Plot, linear_axis, padded
from flows.report.text import number, percent
from storage.disk.engine import literal
from storage.disk.runs import Run

if TYPE_CHECKING:
    from storage.disk.engine import Connection

MAX_PLOTTED = 400
NEAR_THE_HULL = 0.025  # eV/atom


class Changes(NamedTuple):
    rows: dict[str, Row]  # by id: the best that are ranked; `guessed` is the unrelaxed energy
    n_ranked: int
    n_near: int  # of those, new and within NEAR_THE_HULL of the hull or below it
    n_expected: float  # of the new ones, to be stable
    failures: list[Row]


def changes_of(connection: Connection, run: Run) -> Changes:
    first = literal(run.settings.models[0].model_id)
    rows = f"""
        SELECT rank, id, formula, value, hull_energy, e_above_hull, guessed, volume_change,
               force_field_energy, network_energy, n_steps
        FROM rankings JOIN relaxations USING (id)
        JOIN (SELECT id, value AS guessed FROM predictions WHERE model_id = {first}) USING (id)
        WHERE relaxed ORDER BY rank LIMIT {MAX_PLOTTED}
    """
    counts = f"""
        SELECT count(*), count(*) FILTER (NOT known AND e_above_hull <= {NEAR_THE_HULL}),
               coalesce(sum(p_stable) FILTER (NOT known), 0)
        FROM rankings WHERE relaxed
    """
    failures = """
        SELECT ending, count(*) AS n, min(id) AS id, arg_min(message, id) AS message
        FROM relaxations WHERE formation_energy IS NULL GROUP BY ending ORDER BY n DESC, ending
    """
    [(n_ranked, n_near, n_expected)] = connection.execute(counts).fetchall()
    by_id = {row["id"]: row for row in rows_of(connection, rows)}
    return Changes(by_id, n_ranked, n_near, n_expected, rows_of(connection, failures))


def energy_plot(changes: Changes, has_hull: bool) -> Plot:
    rows = list(changes.rows.values())
    levels = [row["hull_energy"] if has_hull else 0 for row in rows]
    points = [(r["guessed"] - e, r["value"] - e) for r, e in zip(rows, levels, strict=True)]
    what = "above the hull" if has_hull else "of formation"
    low, high = padded(value for point in points for value in point)
    before, after = (
        linear_axis(f"{when}: energy {what} (eV/atom)", low, high) for when in ("Before", "After")
    )
    plot = Plot("Energies before and after relaxing", before, after, 520, 340)
    plot.curve([(low, low), (high, high)], "ideal")
    if has_hull and low < 0 < high:
        plot.curve([(low, 0), (high, 0)], "hull")
    for row, point in reversed(list(zip(rows, points, strict=True))):
        hover = f"#{row['rank']} {row['formula']}: {number(point[0])}, then {number(point[1])}"
        plot.dot(plot.at(*point), _kind(row), hover)
    return plot


def volume_plot(changes: Changes) -> Plot:
    rows = list(changes.rows.values())
    points = [(100 * row["volume_change"], row["value"] - row["guessed"]) for row in rows]
    volumes, energies = zip(*points, strict=True)
    across = linear_axis("Change of volume (%)", *padded(volumes, at_least=1))
    up = linear_axis("Change of predicted energy (eV/atom)", *padded(energies))
    plot = Plot("Changes of volume and energy", across, up, 520, 340)
    for row, point in reversed(list(zip(rows, points, strict=True))):
        hover = (
            f"#{row['rank']} {row['formula']}: {percent(row['volume_change'])}, {number(point[1])}"
        )
        plot.dot(plot.at(*point), _kind(row), hover)
    return plot


def _kind(row: Row) -> str:
    return "above" if (row["e_above_hull"] or 0) > 0 else "below"
