"""Where a table keeps its header, its structures and its ids."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matformer.properties import UNNAMED_LABEL
from storage.readers.assemble import distinct_names
from storage.readers.columns import find_id, simple_name, typed_value
from storage.readers.found import NoStructures, unreadable
from storage.readers.inputs import Input, plain_name_of
from storage.readers.notes import tell_once
from storage.readers.structures.field_names import preference, stage
from storage.readers.structures.text_formats import is_structure_text
from storage.readers.tabular.grids import Row
from storage.readers.text import excerpt

logger = logging.getLogger(__name__)

N_PROBED = 100  # rows that the layout is judged by

_FILE_NAME = re.compile(r"(?:^|_)(?:files?|filenames?|filepath|path|cif|poscar|structure)(?:_|$)")
_FILE_CELL = re.compile(
    r"(?i)\.(?:m?cif|vasp|poscar|(?:ext)?xyz|res|json)(?:\.\w{2,4})?$|(?:pos|cont)car"
)


class Layout(NamedTuple):
    names: list[str]
    header_row: int  # rows up to this one hold no crystals
    structure: int
    names_files: bool  # rather than holding the structures' text
    id: int | None
    other_structures: tuple[int, ...] = ()


def is_id_prop(path: str) -> bool:
    return plain_name_of(path) in ("id_prop.csv", "id_prop.tsv")


def find_layout(
    rows: Sequence[Row], file: Input, exists: Callable[[str], object], *, has_header: bool = False
) -> Layout:
    """From the first rows. `exists` tells whether a cell names a file that is there."""
    texts = _first_rows_with(rows, lambda cell: is_structure_text(cell.strip()))
    files = {} if texts else _first_rows_with(rows, lambda cell: bool(exists(cell)))
    if not texts and not files and (file.is_named or is_id_prop(file.name)):
        files = _first_rows_with(rows, lambda cell: bool(_FILE_CELL.search(cell.strip()[-200:])))
        if is_id_prop(file.name) and rows:
            files = files or {0: 0}
    if not texts and not files:
        raise _no_structures(rows)

    first = min((texts or files).values())
    header = 0 if has_header else _header_index(rows, first, min(texts or files))
    names = _names(rows, header, first, bool(files))
    texts, files = (
        {c: row for c, row in each.items() if c < len(names)} for each in (texts, files)
    )
    if not texts and not files:
        raise unreadable("the structures are in a column with no name. Name it in the header.")
    id_name = find_id(names)
    if texts:
        structure = min(texts, key=lambda column: (preference(names[column]), column))
    else:
        by_name = [column for column in files if _FILE_NAME.search(simple_name(names[column]))]
        if not (file.is_named or is_id_prop(file.name)):
            # As likely results or an index as a list of what to read.
            logger.info("%s is skipped. To use its columns, name it as the source.", file.name)
            raise _no_structures(rows)
        # A label such as 1 may happen to name 1.cif, so a column of ids goes before the others.
        by_id = [column for column in files if names[column] == id_name]
        structure = min(
            by_name or by_id or files,
            key=lambda c: (stage(names[c]), -_n_existing(rows, c, exists), c),
        )
        if len({stage(names[column]) for column in by_name}) > 1:
            tell_once(file.name, f"several columns name files; '{names[structure]}' is read.")
    id_column = names.index(id_name) if id_name else structure if files else None
    others = tuple(column for column in texts if column != structure)
    header_row = rows[_first_data_row(rows, first)][0] - 1 if header is None else rows[header][0]
    return Layout(names, header_row, structure, bool(files), id_column, others)


def _n_existing(rows: Sequence[Row], column: int, exists: Callable[[str], object]) -> int:
    return sum(bool(exists(cells[column])) for _, cells in rows if column < len(cells))


def _first_rows_with(rows: Sequence[Row], test: Callable[[str], bool]) -> dict[int, int]:
    """For each column with a cell that passes, the index of the first such row."""
    first: dict[int, int] = {}
    for index, (_, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            if column not in first and test(cell):
                first[column] = index
    return first


def _header_index(rows: Sequence[Row], first: int, column: int) -> int | None:
    """The fullest row of names above the first structure; titles and notes are shorter."""
    width = max(len(cells) for _, cells in rows[first : first + 5])

    def score(index: int) -> tuple[bool, int, int]:
        cells = [cell for cell in rows[index][1] if cell.strip()]
        is_known = bool(find_id(cells)) or any(_FILE_NAME.search(simple_name(c)) for c in cells)
        return is_known and len(cells) > 1, len(cells), index if is_known else -index

    candidates = [
        index
        for index, (_, cells) in enumerate(rows[:first])
        if len(cells) > column
        and (len(cells) > 1 or width == 1)
        and not _FILE_CELL.search(cells[column][-200:].replace("poscar", "").replace("POSCAR", ""))
        and not _is_data(cells)
    ]
    return max(candidates, key=score, default=None)


def _is_data(cells: list[str]) -> bool:
    """Whether a row is a name followed by numbers or missing values, as in id_prop.csv."""
    values = (typed_value(cell.strip().replace(",", ".")) for cell in cells[1:])
    return len(cells) > 1 and not any(isinstance(value, str) for value in values)


def _first_data_row(rows: Sequence[Row], first: int) -> int:
    """Rows above the first file that exists are data too, if they look it: their files are lost."""
    return next((index for index in range(first) if _is_data(rows[index][1])), first)


def _names(rows: Sequence[Row], header: int | None, first: int, names_files: bool) -> list[str]:
    widths = [len(cells) for _, cells in rows[first:]]
    if header is not None:
        given = [" ".join(cell.split()) for cell in rows[header][1]]
        given[0] = given[0].removeprefix("#").strip()
        if min(widths) > len(given) and not _may_be_decimal_commas(rows[first:]):
            given += [""] * (min(widths) - len(given))
    elif names_files:
        if _may_be_decimal_commas(rows[first:]) and max(widths) == 3:
            raise unreadable(
                f"row {rows[first][0]} may hold two labels, or one with a decimal comma."
                " Add a header, or write decimals with a point."
            )
        width = max(2, max(set(widths), key=widths.count))
        given = ["id", *[UNNAMED_LABEL] * (width - 1)]
    else:
        given = [""] * max(widths)
    return distinct_names(name or unnamed_column(at) for at, name in enumerate(given))


def unnamed_column(index: int) -> str:
    return f"column_{index + 1}"


def _may_be_decimal_commas(rows: Sequence[Row]) -> bool:
    """Whether rows end like 1,25 cut in two by the delimiter."""
    ends = [cells[-2:] for _, cells in rows if len(cells) > 2]
    is_split = all(re.fullmatch(r"-?\d+ \d+", f"{whole} {part}") for whole, part in ends)
    return is_split and any(len(part) > 1 for _, part in ends)


def _no_structures(rows: Sequence[Row]) -> NoStructures:
    first = f" It starts with '{excerpt(', '.join(rows[0][1]))}'." if rows else ""
    return NoStructures(
        "neither a structure nor a table with a column of CIF text, structure JSON or the names"
        f" of files beside it.{first}"
    )
