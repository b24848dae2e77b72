"""Tables on standard output: aligned on a terminal, CSV with a header when piped."""

from __future__ import annotations

import csv
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from flows.messages import printable, tell
from storage.disk.spreadsheets import as_cell

if TYPE_CHECKING:
    import polars as pl

MAX_TERMINAL_ROWS = 1000
MAX_CELL_WIDTH = 100
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")  # SQL's decimals arrive as text


class _PlainLineEnds:
    """`csv` quotes a carriage return in a cell only if its own line ends have one."""

    def write(self, row: str) -> None:
        sys.stdout.write(row.removesuffix("\r\n") + "\n")


def print_frame(frame: pl.DataFrame) -> None:
    print_rows(frame.columns, frame.iter_rows())


def print_rows(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    if not sys.stdout.isatty():
        writer = csv.writer(_PlainLineEnds(), lineterminator="\r\n")
        writer.writerow(map(_piped, header))
        writer.writerows([_piped(value) for value in row] for row in rows)
        sys.stdout.flush()
        return
    remaining = iter(rows)
    shown = [row for _, row in zip(range(MAX_TERMINAL_ROWS), remaining, strict=False)]
    columns = [_aligned(name, [row[i] for row in shown]) for i, name in enumerate(header)]
    for line in zip(*columns, strict=True):
        print("  ".join(line).rstrip())
    if next(remaining, None) is not None:
        tell(f"These are the first {MAX_TERMINAL_ROWS:,} rows. Send the output to a file for all.")


def _piped(value: Any) -> Any:
    if not isinstance(value, str):
        return _plain(value)
    return value if _NEGATIVE_NUMBER.fullmatch(value) else as_cell(value)


def _plain(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


def _aligned(name: str, values: list[Any]) -> list[str]:
    cells = [printable(name), *map(_cell, values)]
    width = max(map(len, cells))
    numeric = any(type(value) in (int, float) for value in values)
    return [cell.rjust(width) if numeric else cell.ljust(width) for cell in cells]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e9 else f"{value:.2e}"
    text = "" if value is None else printable(str(_plain(value)))
    return text if len(text) <= MAX_CELL_WIDTH else f"{text[: MAX_CELL_WIDTH - 3]}..."
