"""Cells of a CSV file that are safe to open in a spreadsheet."""

import re
from typing import Any

_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


def as_cell(value: Any) -> Any:
    """A leading apostrophe makes a spreadsheet show text, not run it."""
    return f"'{value}" if isinstance(value, str) and _FORMULA_START.match(value) else value
