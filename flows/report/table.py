"""The top of the ranking, as columns of text with the values that they sort by."""

import math
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

from flows.messages import printable
from flows.report.facts import ModelFacts, Row
from flows.report.text import decimals_for, number, percent
from storage.disk.runs import Run
from storage.published.schema import TABLES

_UNSURE = {"lower": None, "upper": None, "p_within": None}


class Cell(NamedTuple):
    text: str = ""
    key: float | None = None  # in a column of numbers
    detail: str = ""  # such as an interval


class Column(NamedTuple):
    name: str
    unit: str
    meaning: str
    kind: str  # number, or how a text is shown
    cells: list[Cell]


def top_columns(
    run: Run,
    models: Sequence[ModelFacts],
    top: Sequence[Row],
    others: Mapping[tuple[str, str], Row],
) -> list[Column]:
    def fixed(name: str, kind: str, cells: list[Cell], unit: str = "") -> Column:
        return Column(name, unit, TABLES["rankings"].columns[name].comment, kind, cells)

    def texts(name: str, kind: str) -> Column:
        return fixed(name, kind, [Cell(printable(row[name] or "")) for row in top])

    def chances(name: str) -> Column:
        cells = [Cell() if r[name] is None else Cell(percent(r[name]), r[name]) for r in top]
        return fixed(name, "number", cells)

    columns = [
        fixed("rank", "number", [Cell(str(row["rank"]), row["rank"]) for row in top]),
        texts("id", "id"),
        texts("formula", "formula"),
        _model_column(models[0], top, top),
        chances("p_within"),
    ]
    if run.settings.hull:
        distances = [_distance(row) for row in top]
        columns.append(fixed("e_above_hull", "number", distances, "eV/atom"))
        if any((r.get("e_above_hull_strict") or 0) > (r["e_above_hull"] or 0) + 1e-3 for r in top):
            strict = [_value(row["e_above_hull_strict"]) for row in top]
            columns.append(fixed("e_above_hull_strict", "number", strict, "eV/atom"))
        columns.append(chances("p_stable"))
    for model in models[1:]:
        estimates = [others.get((model.used.model_id, row["id"]), _UNSURE) for row in top]
        columns.append(_model_column(model, top, estimates))
    for name, about in run.settings.checks.items():
        if any(row[name] is not None for row in top) and name != "checked_with":
            kind = {"bool": "text", "str": "long"}.get(about.type, "number")
            cells = [_value(row[name]) for row in top]
            columns.append(Column(name, about.unit, about.meaning, kind, cells))
    if run.relaxation:
        columns.append(
            fixed("relaxed", "text", [Cell("yes" if r["relaxed"] else "no") for r in top])
        )
    if run.settings.hull:
        known = [
            Cell("yes", detail=printable(row["known_as"])) if row["known"] else Cell("no")
            for row in top
        ]
        columns += [fixed("known", "text", known), texts("decomposition", "long")]
    for name in ("novelty", "space_group", "oxidation_states", "judged_by", "parent", "caution"):
        if any(row.get(name) not in (None, "network", "force field") for row in top):
            kind = {"space_group": "number", "caution": "long"}.get(name, "text")
            columns.append(fixed(name, kind, [_value(row[name]) for row in top]))
    return columns


def _value(value: float | str | None) -> Cell:
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    if isinstance(value, int | float):
        return Cell(str(value) if isinstance(value, int) else number(value), value)
    return Cell(printable(value or ""))


def _model_column(model: ModelFacts, top: Sequence[Row], estimates: Sequence[Row]) -> Column:
    used = model.used
    widths = [each["upper"] - each["lower"] for each in estimates if each["upper"] is not None]
    typical = median([width for width in widths if width > 0] or [0])
    decimals = 3 if used.unit == "eV/atom" else min(decimals_for(typical, 2), 12)
    cells = []
    for row, estimate in zip(top, estimates, strict=True):
        value = row[used.column]
        if isinstance(value, str | bool):
            name = printable(value) if isinstance(value, str) else str(value).lower()
            chance = estimate["p_within"]
            cell = Cell(name, detail="" if chance is None else f"{percent(chance)} sure")
        else:
            cell = _estimate(value, estimate["lower"], estimate["upper"], decimals)
        is_outside = not estimate.get("in_domain", True)
        cells.append(cell._replace(detail="outside its domain") if is_outside else cell)
    kind = "text" if used.classes else "number"
    return Column(used.column, used.unit, f"Predicted by {used.name}", kind, cells)


def _estimate(value: float | None, lower: float | None, upper: float | None, decimals: int) -> Cell:
    if value is None or not math.isfinite(value):
        return Cell()
    ends = [number(end, decimals) for end in (lower, upper) if end is not None]
    return Cell(number(value, decimals), value, " to ".join(ends))


def _distance(row: Row) -> Cell:
    distance, level = row["e_above_hull"], row["hull_energy"]
    if distance is None:
        return Cell()
    if row["known"]:
        return Cell(number(distance), distance, "by DFT")
    cell = _estimate(distance, row["lower"] - level, row["upper"] - level, 3)
    return cell._replace(detail="no known compounds") if row["no_known_compounds"] else cell
