"""JSON and JSON Lines: one structure, or many in the layouts of databases and of pandas."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from matformer.errors import CrystalError
from storage.readers.columns import find_id
from storage.readers.found import Found, NoStructures, settled
from storage.readers.limits import MAX_COLUMNS, structure_too_large
from storage.readers.structures.documents import (
    Document,
    find_structure,
    is_structure,
    parse_document,
)
from storage.readers.structures.json_stream import JsonStream, ValueTooLong, load_json
from storage.readers.structures.text_formats import parse_text

Entry = tuple[str | None, Any]  # the key that a document is filed under, and the document

_N_PROBED = 200  # a collection with no structure among this many entries holds something else
_INTERNAL = ("charge", "cartesian", "ctime", "mtime", "user")
_LISTS = ("data", "entries", "structures", "results", "response", "docs", "materials")


def looks_like_json_lines(head: str) -> bool:
    first, _, rest = head.strip().partition("\n")
    return first.startswith("{") and first.rstrip().endswith("}") and bool(rest)


def find_in_json(chunks: Iterable[str]) -> Iterator[Found]:
    return _found_in(_entries(JsonStream(chunks)))


def find_in_json_lines(lines: Iterable[str]) -> Iterator[Found]:
    def entries() -> Iterator[Entry]:
        for number, line in enumerate(lines, 1):
            if line.strip():
                try:
                    document = load_json(line)
                except CrystalError as fault:
                    yield None, CrystalError(fault.reason, f"line {number}: {fault.message}")
                    continue
                is_page = isinstance(document, dict) and isinstance(document.get("data"), list)
                if is_page:
                    yield from _unfold(document)
                elif not _is_optimade_header(document):
                    yield None, document

    return _found_in(entries())


def _is_optimade_header(document: Any) -> bool:
    if not isinstance(document, dict) or find_structure(document):
        return False
    return "x-optimade" in document or "meta" in document or document.get("type") == "info"


def _entries(stream: JsonStream) -> Iterator[Entry]:
    while start := stream.peek():
        if start == "[":
            yield from ((None, item) for item in stream.items())
            continue
        try:
            document = stream.try_value()
        except ValueTooLong:
            entries = _members(stream.members()) if start == "{" else iter(())
            if (first := next(entries, None)) is None:  # no collection, but one huge value
                raise structure_too_large() from None
            yield from chain([first], entries)
        else:
            yield from _unfold(document)


def _unfold(document: Any) -> Iterator[Entry]:
    """The entries of a whole document, which may be one itself."""
    if not isinstance(document, dict) or find_structure(document):
        yield None, document
    elif any(map(_is_structure_column, document.values())):  # pandas' default layout
        columns = {name: cells for name, cells in document.items() if isinstance(cells, dict)}
        for key in dict.fromkeys(key for cells in columns.values() for key in cells):
            yield key, {name: cells.get(key) for name, cells in columns.items()}
    else:
        yield from _members(document.items())


def _is_structure_column(cells: Any) -> bool:
    if not isinstance(cells, dict) or find_structure(cells):
        return False
    return any(map(find_structure, islice(cells.values(), _N_PROBED)))


def _members(members: Iterable[tuple[str, Any]]) -> Iterator[Entry]:
    """Documents by id, lists of documents under any key, or pandas' `split` layout."""
    table: dict[str, list[Any]] = {"columns": [], "index": []}
    is_by_id = False
    for key, value in members:
        if isinstance(value, list | Iterator):
            items = iter(value)
            if key in table:
                table[key] = list(items)
            elif key == "data" and table["columns"]:
                ids, names = map(str, table["index"]), list(map(str, table["columns"]))
                for row in items:
                    cells = row if isinstance(row, list) else []
                    yield next(ids, None), dict(zip(names, cells, strict=False))
            else:
                first = list(islice(items, _N_PROBED))
                if any(map(find_structure, first)):
                    yield from ((None, item) for item in chain(first, items))
        elif find_structure(value):
            is_by_id = key not in _LISTS
            yield (key if is_by_id else None), value
        elif is_by_id and isinstance(value, dict) and key not in ("meta", "metadata", "links"):
            yield key, value


def _as_document(row: Any) -> Any:
    """A row whose structure may be in a column of any name."""
    if not isinstance(row, dict) or find_structure(row):
        return row
    name = next((name for name, cell in row.items() if find_structure(cell)), None)
    return row | {"structure": row[name]} if name else row


def _found_in(entries: Iterator[Entry]) -> Iterator[Found]:
    first: list[Entry] = []
    for key, document in islice(entries, _N_PROBED):
        first.append((key, document))
        if find_structure(_as_document(document)) or _text_in(document):
            break
    else:
        faults = [document for _, document in first if isinstance(document, CrystalError)]
        raise (
            faults[0]
            if faults
            else NoStructures(
                "JSON with no structure in it. Give pymatgen, JARVIS, OPTIMADE or ASE JSON."
            )
        )
    for key, document in chain(first, entries):
        yield _found(key, _as_document(document))


def _text_in(document: Any) -> str | None:
    """The text of a structure, where a record holds that in place of a parsed one."""
    if not isinstance(document, dict):
        return None
    texts = (document.get(key) for key in ("cif", "structure", "poscar"))
    return next((t for t in texts if isinstance(t, str) and ("\n" in t or t[:1] == "{")), None)


def _found(key: str | None, document: Any) -> Found:
    if isinstance(document, CrystalError):
        return Found(partial(settled, document))
    columns = _columns(document) if isinstance(document, dict) else {}
    id_key = find_id(columns)
    if id_key:
        key = columns[id_key] = str(columns[id_key])
    if not find_structure(document) and (text := _text_in(document)):
        return Found(partial(parse_text, text), "", key, columns, len(text))
    # Parsing here is cheaper than sending the document to another process.
    return Found.parsed(partial(parse_document, document), key, columns)


def _columns(document: Document) -> dict[str, Any]:
    """The plain values beside the structure."""
    nested = ("attributes", "properties", "data", "key_value_pairs", "info")
    places = [document, *(document[k] for k in nested if isinstance(document.get(k), dict))]
    columns: dict[str, Any] = {}
    for place in places:
        for name, value in place.items():
            if isinstance(value, dict):
                value = value.get("vrh")  # the Materials Project's moduli
            is_plain = isinstance(value, int | float) or (
                isinstance(value, str) and "\n" not in value and value not in ("", "na")
            )
            is_internal = name.startswith("@") or (is_structure(place) and name in _INTERNAL)
            if is_plain and not is_internal and len(columns) < MAX_COLUMNS:
                columns.setdefault(name, value)
    return columns
