"""The cells of delimited text and of workbooks, as rows of text."""

import csv
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from matformer.errors import CrystalError
from storage.readers.columns import StoredNumber
from storage.readers.found import unreadable
from storage.readers.inputs import Input, damaged
from storage.readers.limits import (
    MAX_COLUMNS,
    MAX_SHEET_CELLS,
    MAX_STRUCTURE_BYTES,
    MAX_WORKBOOK_BYTES,
    MIB,
    structure_too_large,
    too_large,
)
from storage.readers.text import split_lines

Row = tuple[int, list[str]]  # number from 1, as a spreadsheet shows it; cells

_DELIMITERS = "\t;,|"  # on a tie the earlier wins, since a comma may be a decimal mark
_END = "\ue000end"  # lands inside a cell if the last quote is never closed
_CELL_REFERENCE = re.compile(rb"""\br=["']([A-Z]{1,7})([0-9]{1,10})["']""")


class Grid(NamedTuple):
    sheet: str
    delimiter: str  # empty in a workbook
    rows: Callable[[], Iterator[Row]]  # those that are not empty; can be read again


@contextmanager
def open_grids(
    file: Input, kind: str, on_legacy: Callable[[], None] | None = None
) -> Iterator[Iterable[Grid]]:
    if kind == "workbook":
        with file.as_file() as path:
            yield _sheets(path)
        return
    chunks = file.text()
    head = "".join(islice(chunks, 2))
    declared = re.match(r'"?sep=([^\w\s"]|\t)"?\n', head)
    delimiter = declared[1] if declared else _delimiter(head)
    yield [Grid("", delimiter, lambda: _rows(file.text(on_legacy), delimiter, bool(declared)))]


def _delimiter(head: str) -> str:
    """The one that splits the most rows into the same number of cells, quoted text aside."""
    bare = re.sub(r'"[^"]*+"?', "q", head)
    lines = [line for line in bare.split("\n", 200)[:200] if line.strip(" " + _DELIMITERS)]

    def agreement(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    # A title or ragged rows can tip the count; commas win only if they clearly lead.
    rivals = [
        d for d in "\t;" if agreement(d) and sum(d in line for line in lines) >= agreement(best)
    ]
    return rivals[0] if best == "," and rivals else best if agreement(best) else ","


def _rows(chunks: Iterator[str], delimiter: str, skips_first: bool) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_STRUCTURE_BYTES))
    size = 0

    def lines() -> Iterator[str]:
        nonlocal size
        for line in chain(islice(split_lines(chunks), skips_first, None), [_END]):
            size += len(line) + 1
            if size > MAX_STRUCTURE_BYTES:
                raise structure_too_large()
            yield f"{line}\n"

    number = 0
    try:
        for number, cells in enumerate(
            csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
        ):
            size = 0
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(f"{_END}\n"):
                raise unreadable(
                    f"row {number} opens a quote and never closes it. Is it cut short?"
                )
            if row := _trimmed(cells):
                yield number, row
    except csv.Error as error:
        raise unreadable(f"row {number + 1} is broken ({error}). Correct it.") from None


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    if len(cells) > MAX_COLUMNS:
        raise too_large(f"a row has over {MAX_COLUMNS} cells", "Remove some columns.")
    return cells


def _sheets(path: Path) -> Iterator[Grid]:
    from python_calamine import CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_workbook(path)
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
            for name in workbook.sheet_names:
                cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
                yield Grid(name, "", partial(_sheet_rows, cells))
    except (CrystalError, GeneratorExit, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise damaged(error) from None


def _check_workbook(path: Path) -> None:
    """A sheet is loaded as a full rectangle, so one far cell could take all memory."""
    with zipfile.ZipFile(path) as packed:
        if sum(info.file_size for info in packed.infolist()) > MAX_WORKBOOK_BYTES:
            what = f"the workbook unpacks to over {MAX_WORKBOOK_BYTES // MIB} MiB"
            raise too_large(what, "Save it as CSV.")
        for name in packed.namelist():
            if "worksheets/" not in name:
                continue
            n_rows, n_columns, tail = 0, 0, b""
            with packed.open(name) as stream:
                while data := stream.read(MIB):
                    references = _CELL_REFERENCE.findall(tail + data)
                    tail = data[-32:]
                    n_rows = max([n_rows, *(int(row) for _, row in references)])
                    n_columns = max([n_columns, *map(_column_number, {c for c, _ in references})])
            if n_rows * n_columns > MAX_SHEET_CELLS:
                raise too_large(f"a sheet spans over {MAX_SHEET_CELLS:,} cells", "Save it as CSV.")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _sheet_rows(sheet: list[list[Any]]) -> Iterator[Row]:
    for number, values in enumerate(sheet, 1):
        if row := _trimmed([_as_text(value) for value in values]):
            yield number, row


def _as_text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else StoredNumber(value)
