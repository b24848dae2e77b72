"""The user's own columns: which one is the id, and the type of those that arrive as text."""

import logging
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pyarrow as pa

from storage.readers.text import excerpt, plain

logger = logging.getLogger(__name__)

_ID_NAMES = (
    "id",
    "material_id",
    "jid",
    "mp_id",
    "mpid",
    "mat_id",
    "structure_id",
    "entry_id",
    "cif_id",
    "mbid",
    "task_id",
    "identifier",
    "immutable_id",
    "name",
)
_MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "n.a", "nan", "null", "none", "<na>", "-", "--", "—", "?", "missing")
) | frozenset(("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"))
_INTEGER = re.compile(r"[-+]?[0-9]{1,15}")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")  # a number would lose its zeros or its last digits
_NEARLY_NUMBER = re.compile(r"[-+(<>~]?\d++[.,]\d++(?:[-)%]|\(\d+\)| ?[A-Za-z/]+)")  # 1.5 eV
_INFINITY = re.compile(r"(?i)[-+]?inf(?:inity)?")
_FLAGS = {"true": True, "false": False}


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    decimals = rf"(?:[{point}][0-9]*+)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+{decimals}"
    bare = rf"(?:[0-9]++{decimals}|[{point}][0-9]++)(?:[eEdD][-+]?[0-9]++)?"
    return re.compile(rf"[-+]?(?:{grouped}|{bare})")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_USUAL_POINT = {",": ".", ";": ","}  # the decimal mark that goes with a delimiter


class StoredNumber(str):
    """A number in a workbook, as text. It shows nothing of how its author types numbers."""


class LooseText(str):
    """Text from JSON, which is a number if the rest of its column is."""


def simple_name(name: str) -> str:
    """`Material ID` as `material_id`."""
    return re.sub(r"[\s\-]+", "_", name.strip().lower())


@lru_cache(maxsize=4096)
def is_id_name(name: str) -> bool:
    return simple_name(name) in _ID_NAMES


def find_id(names: Iterable[str]) -> str | None:
    by_simple_name = {simple_name(name): name for name in reversed(list(names))}
    return next((by_simple_name[name] for name in _ID_NAMES if name in by_simple_name), None)


def typed_value(text: str) -> Any:
    """A lone value, where no column tells its type."""
    if text.lower() in _MISSING and text != "Na":
        return None
    if _CODE.fullmatch(text) or "," in text or " " in text or not _NUMBER["."].fullmatch(text):
        return text
    return _number(text, ".")


def _number(text: str, point: str) -> float:
    digits = re.sub(r"[ ',]" if point == "." else r"[ '.]", "", text)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def _mark_in(text: str) -> str:
    return "." if "." in text else "," if "," in text else ""


@dataclass
class TextColumn:
    """Learns a column's type from all its cells, then converts them."""

    name: str
    points: set[str] = field(default_factory=lambda: set(_NUMBER))  # decimal marks that fit all
    # By mark, the place and text of the first number like 1.234 or 1,234.
    doubts: dict[str, tuple[str, str]] = field(default_factory=dict)
    odd: tuple[str, str] | None = None  # and of the first cell that is no number
    n_values: int = 0
    n_numbers: int = 0
    is_integer: bool = True
    is_flag: bool = True
    is_text: bool = False

    def see(self, cell: str, place: str) -> None:
        text = plain(cell).strip()
        if text.lower() in _MISSING:
            return
        self.n_values += 1
        self.is_flag = self.is_flag and text.lower() in _FLAGS
        self.is_integer = self.is_integer and bool(_INTEGER.fullmatch(text))
        if isinstance(cell, StoredNumber):
            self.n_numbers += 1
            return
        self.is_text = self.is_text or bool(_CODE.fullmatch(text))
        points = {point for point, pattern in _NUMBER.items() if pattern.fullmatch(text)}
        if not points and _INFINITY.fullmatch(text):
            points = set(_NUMBER)
        self.n_numbers += bool(points or _NEARLY_NUMBER.fullmatch(text))
        self.points &= points
        if not self.points:
            self.odd = self.odd or (place, text)
        elif len(points) == 2 and (mark := _mark_in(text)):
            self.doubts.setdefault(mark, (place, text))

    @property
    def arrow_type(self) -> pa.DataType:
        if self.is_flag and self.n_values:
            return pa.bool_()
        if self.is_text or not self.points:
            return pa.string()
        return pa.int64() if self.is_integer and self.n_values else pa.float64()

    def convert(self, cell: str) -> Any:
        text = plain(cell).strip()
        if self.is_flag and self.n_values:
            return _FLAGS.get(text.lower())
        if self.is_text or not self.points:
            return cell.strip() or None  # Na and NaN may be formulas here
        if text.lower() in _MISSING:
            return None
        if self.is_integer:
            return int(text)
        if isinstance(cell, StoredNumber):
            number = float(text)
        elif len(self.points) == 2 and _mark_in(text):
            return None
        else:
            number = _number(text, min(self.points))
        return number if math.isfinite(number) else None


def with_numbers(values: list[Any]) -> list[Any]:
    """The values with their `LooseText` as numbers, if all of it is numbers or missing."""
    column = TextColumn("", is_flag=False)
    for value in values:
        if isinstance(value, LooseText):
            column.see(value, "")
        elif isinstance(value, float):
            column.n_values, column.n_numbers = column.n_values + 1, column.n_numbers + 1
            column.is_integer = False
        elif type(value) is int:
            column.n_values, column.n_numbers = column.n_values + 1, column.n_numbers + 1
        elif value is not None:
            return values
        if column.is_text or not column.points:
            return values
    if not column.n_numbers or (len(column.points) == 2 and "," in column.doubts):
        return values
    column.points = {"."} if "." in column.points else column.points
    return [column.convert(each) if isinstance(each, LooseText) else each for each in values]


def settle_decimal_marks(columns: list[TextColumn], delimiter: str, where: str) -> None:
    """Decide what 1,234 and 1.234 mean where their column does not. A workbook has no delimiter."""
    proven = {min(c.points) for c in columns if len(c.points) == 1 and not c.is_text}
    for column in columns:
        if column.is_text:
            continue
        if len(column.points) == 2 and column.doubts:
            _settle(column, proven, delimiter, where)
        elif column.odd and column.n_numbers > column.n_values / 2:
            place, text = column.odd
            logger.warning(
                f"{where}, {place}: '{excerpt(text)}' is not a plain number, so column"
                f" '{excerpt(column.name)}' stays text. Correct it, or leave it empty."
            )


def _settle(column: TextColumn, proven: set[str], delimiter: str, where: str) -> None:
    """By the decimal mark of the other columns, else by the delimiter, else with a warning."""
    likely = proven if len(proven) == 1 else {_USUAL_POINT.get(delimiter, "")}
    if column.doubts.keys() == likely:
        column.points = set(likely)
        return
    name = f"column '{excerpt(column.name)}'"
    if "," in column.doubts:
        column.points = set()
        outcome = f"{name} stays text"
    elif delimiter not in ("", *_USUAL_POINT) and "," not in proven:  # as programs write them
        column.points = {"."}
        outcome = f"{name} is read with decimal points"
    else:  # kept as text, it would later be taken for a decimal number
        outcome = f"such cells of {name} are left empty"
    place, text = column.doubts.get(",") or column.doubts["."]
    advice = "Write its numbers as 1234 or 1.2340" if delimiter else "Store its cells as numbers"
    logger.warning(
        f"{where}, {place}: '{text}' may have decimals or thousands, so {outcome}. {advice}."
    )
