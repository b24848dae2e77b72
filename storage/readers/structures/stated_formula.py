"""The formula that a file states, and whether its atoms agree."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.errors import CrystalError, Reason

_HYDROGEN_ISOTOPES = ("D", "T")
_TERM = re.compile(r"\s*(?:([(\[])|([A-Z][a-z]?|[)\]])(\d+\.?\d*|\.\d+)?)")
_CAPITALS = re.compile(r"\b[A-Z]{2}(?![A-Za-z])")
_ROUNDING = 0.015  # of amounts written with decimals, such as 0.33

Formula = Mapping[str, float]


def parse_formula(text: str) -> Formula | None:
    """The amount of each element in `Ca (O H)2`, or None if the text is not such a formula."""
    text = text.strip()
    if len(text) > 500:
        return None
    if text.islower():
        text = text.title()
    elif text.isupper():
        if " " in text:
            text = _CAPITALS.sub(lambda m: m[0].title() if m[0].title() in NUMBERS else m[0], text)
        elif any(text[at : at + 2].title() in NUMBERS for at in range(len(text) - 1)):
            return None  # CO or SI: one element or two
    groups: list[dict[str, float]] = [{}]
    at = 0
    while term := _TERM.match(text, at):
        at = term.end()
        if term[1]:
            groups.append({})
            continue
        symbol = "H" if term[2] in _HYDROGEN_ISOTOPES else term[2]
        count = float(term[3] or 1)
        if symbol in NUMBERS:
            groups[-1][symbol] = groups[-1].get(symbol, 0) + count
        elif symbol in ")]" and len(groups) > 1:
            for element, amount in groups.pop().items():
                groups[-1][element] = groups[-1].get(element, 0) + amount * count
        else:
            return None
    if at < len(text) or len(groups) > 1:
        return None
    return {element: amount for element, amount in groups[0].items() if amount > 0} or None


def count_units(numbers: NDArray[np.int16], formula: Formula) -> float:
    """How many formula units the atoms make; raises if they are in other proportions."""
    counts = element_counts(numbers)
    units = len(numbers) / sum(formula.values())
    tolerance = 1e-9 if all(amount % 1 == 0 for amount in formula.values()) else _ROUNDING
    if counts.keys() == formula.keys() and all(
        abs(counts[element] - units * amount) <= tolerance * counts[element]
        for element, amount in formula.items()
    ):
        return units
    lacks_hydrogen = "H" in formula and "H" not in counts
    advice = "Add the hydrogen atoms." if lacks_hydrogen else "Look for missing or split sites."
    raise CrystalError(
        Reason.FORMULA_MISMATCH,
        f"the atoms make {spell(counts)}, but the file states {spell(formula)}. {advice}",
    )


def element_counts(numbers: NDArray[np.int16]) -> dict[str, int]:
    return {SYMBOLS[number]: count for number, count in Counter(numbers.tolist()).items()}


def spell(formula: Formula) -> str:
    return " ".join(f"{element}{amount:g}" for element, amount in sorted(formula.items()))
