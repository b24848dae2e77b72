"""What the checks found of the best crystals, and the Pareto front."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from flows.report.facts import N_TOP, Row, rows_of
from flows.report.svg import Axis, Plot, linear_axis, padded
from flows.report.text import number, subscripted
from storage.disk.engine import identifier
from storage.disk.runs import Run

if TYPE_CHECKING:
    from storage.disk.engine import Connection

N_DRAWN = 4
MAX_BANDS = 150
MAX_DOTS = 1500


class Drawing(NamedTuple):
    plot: Plot
    caption: str


def drawn_checks(connection: Connection, top: Sequence[Row]) -> list[tuple[Row, list[Drawing]]]:
    query = f"FROM check_details SEMI JOIN (FROM rankings WHERE rank <= {N_TOP}) USING (id)"
    details = {
        (row["id"], row["name"]): json.loads(row["details"]) for row in rows_of(connection, query)
    }
    drawn: list[tuple[Row, list[Drawing]]] = []
    for row in top:
        kinds = {"phonons": _bands, "voltage": _voltage, "window": _window}.items()
        own = [
            draw(row, found) for name, draw in kinds if (found := details.get((row["id"], name)))
        ]
        drawn += [(row, own)] if own and len(drawn) < N_DRAWN else []
    return drawn


def _bands(row: Row, details: Row) -> Drawing:
    path = details["bands"]
    ticks: dict[float, str] = {}
    for place, label in zip(path["ticks"], path["labels"], strict=True):
        ticks[place] = f"{ticks[place]}|{label}" if place in ticks else label
    room = 0.045 * path["distances"][-1]
    marks = [
        (at, label * (after - at > room))
        for (at, label), (after, _) in pairwise([*ticks.items(), (math.inf, "")])
    ]
    across = Axis("Wave vector", 0, path["distances"][-1], marks)
    up = linear_axis(
        "Frequency (THz)", *padded([0, *(f for band in path["frequencies"] for f in band)], 0.03)
    )
    plot = Plot("Phonon bands", across, up)
    plot.curve([(0, 0), (across.high, 0)], "hull")
    for band in path["frequencies"][:MAX_BANDS]:
        plot.curve(zip(path["distances"], band, strict=True), "band")
    verdict = "stands" if row["dynamically_stable"] else "does not stand"
    caption = f"It {verdict}: its softest mode is at {number(row['min_frequency'], 2)} THz."
    if min(path["frequencies"][0]) < row["min_frequency"] - 0.3:
        caption += (
            " The dips below that come from interpolation, and the forces do not bear them out."
        )
    return Drawing(plot, caption)


def _voltage(row: Row, details: Row) -> Drawing:
    voltage, capacity = row["voltage"], row["capacity"]
    across = linear_axis("Capacity (mAh/g)", 0, max(250, 1.1 * capacity))
    up = linear_axis(
        f"Voltage against {details['ion']} (V)", min(0, voltage - 0.5), max(5, voltage + 0.5)
    )
    plot = Plot("Average voltage", across, up)
    plot.curve([(0, voltage), (capacity, voltage), (capacity, 0)], "plateau")
    ends = (subscripted(row[name]) for name in ("charged_formula", "discharged_formula"))
    caption = (
        "From {} to {}: ".format(*ends)
        + f"{number(voltage, 2)} V on average, over {capacity:.0f} mAh/g."
    )
    return Drawing(plot, caption)


def _window(row: Row, details: Row) -> Drawing:
    low, high = row["window_low"], row["window_high"]
    end = max(5, 1 + (high if math.isfinite(high) else low))
    levels = [(1, "is reduced"), (2, "stands"), (3, "is oxidised")]
    plot = Plot(
        "Stability window",
        linear_axis(f"Potential against {details['ion']} (V)", 0, end),
        Axis("", 0.5, 3.5, levels),
    )
    for level, (start, stop) in enumerate(pairwise([0, low, min(high, end), end]), 1):
        if stop > start or level == 2:
            plot.curve([(start, level), (stop, level)], "span" if level == 2 else "span beyond")
    caption = (
        f"It stands from {number(low, 2)} V"
        + f" to {number(high, 2)} V" * math.isfinite(high)
        + "."
    )
    for words, name in (("Below, it gives", "reduces_to"), ("Above, it gives", "oxidises_to")):
        caption += f" {words} {subscripted(row[name])}." if row[name] else ""
    return Drawing(plot, caption)


def pareto_plots(connection: Connection, run: Run) -> list[Plot]:
    """One for each pair of aims."""
    names = list(run.settings.aims)
    if not names:
        return []
    values = [identifier(name) for name in names]
    query = f"""
        SELECT rank, formula, pareto, {", ".join(values)} FROM rankings
        WHERE pareto IS NOT NULL AND {" AND ".join(f"isfinite({each})" for each in values)}
        ORDER BY pareto DESC, rank LIMIT {MAX_DOTS}
    """
    rows, plots = rows_of(connection, query), []
    for x, y in [(a, b) for n, a in enumerate(names) for b in names[n + 1 :]] if rows else ():
        axes = [
            linear_axis(
                f"{name}, {'higher' if run.settings.aims[name] > 0 else 'lower'} is better",
                *padded(row[name] for row in rows),
            )
            for name in (x, y)
        ]
        plots.append(plot := Plot(f"Pareto front of {x} and {y}", axes[0], axes[1], 520, 340))
        for row in reversed(rows):
            at, hover = plot.at(row[x], row[y]), f"#{row['rank']} {row['formula']}"
            plot.dot(
                at, "below" if row["pareto"] else "unstable", hover, 4 if row["pareto"] else 2.5
            )
        for row in (row for row in rows if row["pareto"]):
            plot.label(
                plot.at(row[x], row[y]), subscripted(row["formula"]), "", [(1, 0), (-1, 0), (0, -1)]
            )
    return plots
