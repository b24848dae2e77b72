"""Asking as people do: the chance of a metal or of a range, and the best trade-offs among aims."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from flows.stages.options import listed
from flows.stages.requests import ScreenRequest
from matformer.errors import MatformerError
from matformer.numerics.arrays import Floats
from matformer.properties import Property
from matformer.trained.estimates import chance_between, chance_metal
from storage.disk.runs import RunColumn
from storage.published.schema import TABLES

if TYPE_CHECKING:
    from flows.stages.rank.pool import ScoredModel

METAL, IN_RANGE, PARETO = "p_metal", "p_in_range", "pareto"
_MEANINGS = {
    METAL: "Probability that the first gap model's gap is 0",
    IN_RANGE: "Probability of lying in every range that was asked for",
    PARETO: "No other crystal is as good in every aim, and better in one",
}

Range = tuple[float | None, float | None]


def parse_ranges(texts: Sequence[str]) -> dict[str, Range]:
    ranges = {}
    for text in texts:
        name, _, ends = (part.strip() for part in text.partition("="))
        try:
            low, high = (float(end) if end.strip() else None for end in re.split(r":|\.\.", ends))
        except ValueError:
            low = high = None
        given = [end for end in (low, high) if end is not None]
        if not (given and np.isfinite(given).all() and (np.diff(given) > 0).all()):
            raise MatformerError(
                f"'{text}' is not a range. Write band_gap=1.1:1.6, or slme=20: for at least 20."
            )
        ranges[name] = low, high
    return ranges


def parse_aims(texts: Sequence[str]) -> dict[str, int]:
    """1 for a column that should be high, and -1 for one that should be low."""
    aims = {}
    for text in texts:
        if not (found := re.fullmatch(r"\s*(max|min)\s*:\s*(.+?)\s*", text)):
            raise MatformerError(f"'{text}' is not an aim. Write max:slme or min:e_above_hull.")
        aims[found[2]] = 1 if found[1] == "max" else -1
    if texts and not 2 <= len(aims) <= 3:
        raise MatformerError(f"A Pareto front needs two or three aims, and there are {len(aims)}.")
    return aims


def with_aim_columns(
    checks: Mapping[str, RunColumn],
    request: ScreenRequest,
    predicted: Mapping[str, Property],
    taken: Sequence[str],
) -> dict[str, RunColumn]:
    """`predicted` has the models' columns. A `p_metal` that is `taken` stays the library's."""
    ranges, aims = parse_ranges(listed(request.ranges)), parse_aims(listed(request.aims))
    numeric = [name for name, quantity in predicted.items() if not quantity.classes]
    has_gap = any(each.is_gap for each in predicted.values()) and METAL not in (*taken, *predicted)
    wanted = {METAL: has_gap, IN_RANGE: ranges, PARETO: aims}
    columns = dict(checks) | {
        name: RunColumn(
            unit="", meaning=_MEANINGS[name], type="bool" if name == PARETO else "float"
        )
        for name in wanted
        if wanted[name]
    }
    figures = [name for name, each in TABLES["rankings"].columns.items() if each.type == "DOUBLE"]
    figures += [name for name, each in columns.items() if each.type in ("float", "int")]
    for option, asked, known in (("range", ranges, numeric), ("aim", aims, numeric + figures)):
        for name in asked.keys() - set(known):
            raise MatformerError(f"--{option} names '{name}'. Choose from: {', '.join(known)}.")
    return columns


def chance_columns(
    models: Sequence[ScoredModel], scores: Sequence[pl.DataFrame], ranges: Mapping[str, Range]
) -> dict[str, pl.Series]:
    """The models' errors are taken to be independent. Outside a domain nothing is promised."""
    found: dict[str, Floats] = {}
    for model, own in zip(models, scores, strict=True):
        blind = np.where(own["in_domain"], 1, np.nan)
        if model.card.property.is_gap and METAL not in found:
            found[METAL] = blind * chance_metal(model.card, own)
        if model.used.column in ranges:
            chance = blind * chance_between(model.card, own, *ranges[model.used.column])
            found[IN_RANGE] = found.get(IN_RANGE, 1) * chance
    return {name: pl.Series(name, values, nan_to_null=True) for name, values in found.items()}


def pareto_front(points: Floats) -> np.ndarray:
    """Of (n, n_aims), where higher is better. A point that lacks a value is not on it."""
    left = np.flatnonzero(~np.isnan(points).any(axis=1))
    left, front = left[np.lexsort(-points[left].T)], np.zeros(len(points), bool)
    while len(left):
        best, rest = points[left[0]], points[left]
        front[left[(rest == best).all(axis=1)]] = True
        left = left[(rest > best).any(axis=1)]
    return front
