"""CSV, TSV and Excel tables: a crystal for each row, with the row's other cells."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path

from matformer.crystal.crystals import Crystal
from matformer.errors import CrystalError
from storage.readers.columns import TextColumn, settle_decimal_marks
from storage.readers.formats import read_one
from storage.readers.found import NoStructures, settled, unreadable
from storage.readers.inputs import Input
from storage.readers.parts import Part
from storage.readers.structures.text_formats import parse_text
from storage.readers.tabular.grids import Grid, Row, open_grids
from storage.readers.tabular.layouts import N_PROBED, Layout, find_layout, unnamed_column
from storage.readers.tabular.named_files import FileFinder
from storage.readers.text import excerpt

logger = logging.getLogger(__name__)

Finder = Callable[[str], Path | None]  # from a cell to the file that it names


def finder_beside(table: Input) -> Finder:
    folder = table.folder
    return FileFinder(folder).find if folder else lambda _: None


def parser_for(cell: str, layout: Layout, find: Finder) -> Callable[[], Crystal]:
    if not layout.names_files or not cell.strip():
        return partial(parse_text, cell)
    if path := find(cell):
        return partial(read_named, path)
    return partial(settled, unreadable(f"no file '{excerpt(cell, 200)}' beside the table. Add it."))


def read_named(path: Path) -> Crystal:
    return read_one(Input(path.name, path, is_named=True))


def kept_columns(layout: Layout, where: str) -> list[int]:
    """The columns that go to the database beside the crystals."""
    if layout.other_structures:
        logger.warning(
            f"{where}: several columns hold structures; '{layout.names[layout.structure]}' is read."
        )
    dropped = {*layout.other_structures, *([] if layout.names_files else [layout.structure])}
    if layout.id is not None and layout.names[layout.id].lower() == "id":
        dropped.add(layout.id)
    return [column for column in range(len(layout.names)) if column not in dropped]


def table_parts(file: Input, kind: str, find: Finder) -> Iterator[Part]:
    @cache
    def on_legacy() -> None:
        logger.warning(
            f"{file.name} is not UTF-8 and is read as Windows-1252."
            " If accents come out wrong, save it as UTF-8."
        )

    with open_grids(file, kind, on_legacy) as grids:
        for number, (grid, layout) in enumerate(_laid_out(grids, file, find)):
            stem = f"{file.name}@{grid.sheet}:" if number else f"{file.name}@"
            where = f"{file.name}, sheet {grid.sheet}" if grid.sheet else file.name
            yield from _parts(grid, layout, find, where, stem)


def named_cells(file: Input, kind: str, find: Finder) -> Iterator[str]:
    """The cells that name files; none if the table holds the structures themselves."""
    with open_grids(file, kind) as grids:
        for grid, layout in _laid_out(grids, file, find):
            if layout.names_files:
                yield from (cells[layout.structure] for _, cells in _data_rows(grid, layout))


def _laid_out(grids: Iterable[Grid], file: Input, find: Finder) -> Iterator[tuple[Grid, Layout]]:
    """The sheets that hold structures."""
    faults, n_sheets = [], 0
    for grid in grids:
        n_sheets += 1
        try:
            layout = find_layout(_first_rows(grid), file, find)
        except NoStructures as fault:
            faults.append(fault)
        else:
            yield grid, layout
    if len(faults) == n_sheets:
        raise faults[0] if faults else NoStructures("the workbook has no sheets.")


def _first_rows(grid: Grid) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(islice(grid.rows(), N_PROBED))
    except CrystalError:
        if len(rows) < 2:  # otherwise it is reported after the rows before it
            raise
    return rows


def _data_rows(grid: Grid, layout: Layout) -> Iterator[Row]:
    """Rows under the header, short ones padded. Joined files repeat the header."""
    header = None
    for number, cells in grid.rows():
        if number == layout.header_row:
            header = cells
        elif number > layout.header_row and cells != header:
            yield number, cells + [""] * (len(layout.names) - len(cells))


def _parts(grid: Grid, layout: Layout, find: Finder, where: str, stem: str) -> Iterator[Part]:
    columns = _typed_columns(grid, layout, where)
    types = {column.name: column.arrow_type for column in columns.values()}
    count = 0
    for count, (number, cells) in enumerate(_data_rows(grid, layout), 1):
        own_id = "" if layout.id is None else cells[layout.id].strip()
        own_id, place = own_id or f"{stem}{count}", f"{where}, row {number}"
        if _is_too_wide(cells, layout, grid):
            fault = unreadable(
                f"{len(cells)} cells under {len(layout.names)} columns."
                f" Put quotes around values that hold '{grid.delimiter}'."
            )
            yield Part(own_id, place, partial(settled, fault), types=types)
            continue
        cell = cells[layout.structure]
        values = {c.name: c.convert(cells[at]) for at, c in columns.items()} if cell.strip() else {}
        parse = parser_for(cell, layout, find)
        yield Part(own_id, place, parse, values, types, sum(map(len, cells)))
    if not count:
        raise unreadable("the table has no rows. Add them.")


def _is_too_wide(cells: list[str], layout: Layout, grid: Grid) -> bool:
    """In delimited text a cell too many means that some have shifted; in a sheet it is a note."""
    return bool(grid.delimiter) and len(cells) > len(layout.names)


def _typed_columns(grid: Grid, layout: Layout, where: str) -> dict[int, TextColumn]:
    """A first pass over all rows, so that every batch has the same types."""
    columns = {
        at: TextColumn(layout.names[at], is_text=at in (layout.id, layout.structure))
        for at in kept_columns(layout, where)
    }
    try:
        for number, cells in _data_rows(grid, layout):
            if cells[layout.structure].strip() and not _is_too_wide(cells, layout, grid):
                for at, column in columns.items():
                    column.see(cells[at], f"row {number}")
    except CrystalError:
        pass  # the second pass meets it again, after the sound rows
    settle_decimal_marks(list(columns.values()), grid.delimiter, where)
    # A margin beside a table has neither a name nor values.
    return {at: c for at, c in columns.items() if c.n_values or c.name != unnamed_column(at)}
