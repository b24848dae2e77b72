"""Tables that fit the terminal's width. Every cell is plain text."""

import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rich.cells import cell_len

from flows.messages import printable

GAP = "  "
MAX_CELL_WIDTH = 100
LEAST_TEXT_WIDTH = 22  # text is cut down to this before any column is left out


@dataclass(frozen=True)
class Column:
    """A column's cells, as text. When room is short, the highest `priority` number goes first."""

    title: Sequence[str]  # its lines
    cells: Sequence[str]
    is_numeric: bool = False
    priority: int = 0
    name: str = ""  # as in SQL and in the CSV

    @property
    def width(self) -> int:
        return max(map(cell_len, [*self.title, *self.cells]))


class Fitted(NamedTuple):
    header: list[str]
    rows: list[str]
    left_out: list[str]  # the names of the columns for which there was no room
    is_shortened: bool


def screen_width() -> int:
    return max(40, shutil.get_terminal_size((100, 35)).columns)


def plain_column(name: str, values: Sequence[Any]) -> Column:
    """Make a column under its own name, for values of any kind."""
    is_numeric = any(type(value) in (int, float) for value in values)
    name = printable(name)
    return Column([name], [*map(as_text, values)], is_numeric, name=name)


def titled(title: str, unit: str = "") -> list[str]:
    """Break a title into at most two short lines, with the unit below them."""
    title = shortened(printable(title), 36)
    width = max(len(unit) + 2, 7)
    while len(lines := textwrap.wrap(title, width, break_long_words=False)) > 2:
        width += 1
    return [*lines, f"({printable(unit)})"] if unit else lines


def as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e9 else f"{value:.2e}"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else printable(str(value))


def shortened(text: str, width: int) -> str:
    """Cut out the middle, since ids and paths often differ only at their ends."""
    if cell_len(text) <= width:
        return text
    n_kept = width - 3
    while cell_len(short := f"{text[: n_kept // 2]}...{text[-(n_kept - n_kept // 2) :]}") > width:
        n_kept -= 1
    return short


def fit(columns: Sequence[Column], width: int) -> Fitted:
    """Align the columns in `width`: cut long text first, and then leave columns out."""
    kept = list(range(len(columns)))
    widths = [min(each.width, MAX_CELL_WIDTH) for each in columns]

    def needed(most: int) -> int:
        return sum(min(widths[n], most) + len(GAP) for n in kept) - len(GAP)

    while len(kept) > 1 and needed(LEAST_TEXT_WIDTH) > width:
        kept.remove(max(kept, key=lambda n: (columns[n].priority, n)))
    most = MAX_CELL_WIDTH
    while most > LEAST_TEXT_WIDTH and needed(most) > width:
        most -= 1
    n_titles = max(len(columns[n].title) for n in kept)
    aligned = [_aligned(_cut(columns[n], most), n_titles) for n in kept]
    lines = [GAP.join(line).rstrip() for line in zip(*aligned, strict=True)]
    left_out = [each.name for n, each in enumerate(columns) if n not in kept]
    is_shortened = any(columns[n].width > most for n in kept)
    return Fitted(lines[:n_titles], lines[n_titles:], left_out, is_shortened)


def as_record(columns: Sequence[Column]) -> list[str]:
    """Write a table of one row downwards, with a line for each column."""
    titles = [" ".join(each.title) for each in columns]
    width = max(map(cell_len, titles))
    return [
        f"{title}{' ' * (width - cell_len(title))}{GAP}{each.cells[0]}".rstrip()
        for title, each in zip(titles, columns, strict=True)
    ]


def _cut(column: Column, width: int) -> Column:
    title, cells = ([shortened(t, width) for t in part] for part in (column.title, column.cells))
    return replace(column, title=title, cells=cells)


def _aligned(column: Column, n_titles: int) -> list[str]:
    texts, width = [*[""] * (n_titles - len(column.title)), *column.title], column.width
    padded = ((text, " " * (width - cell_len(text))) for text in (*texts, *column.cells))
    return [pad + text if column.is_numeric else text + pad for text, pad in padded]
