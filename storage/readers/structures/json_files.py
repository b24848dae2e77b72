"""JSON and JSON Lines: one structure, or many in the layouts of databases and of pandas."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import chain, islice
from typing import Any

from matformer.errors import CrystalError
from storage.readers.found import Found, NoStructures
from storage.readers.limits import structure_too_large
from storage.readers.structures.json_collections import (
    Entry,
    Survey,
    entries_of,
    entries_of_items,
    entries_of_members,
)
from storage.readers.structures.json_records import found_in_record, has_crystal, has_damaged_text
from storage.readers.structures.json_stream import JsonStream, ValueTooLong, load_json

Reread = Callable[[], Iterable[str]]  # gives the same text once more

_N_PROBED = 20_000  # a collection with no structure among this many entries holds something else
_PAGE_KEYS = frozenset(("meta", "links", "jsonapi", "data", "included"))


def looks_like_json_lines(head: str) -> bool:
    first, _, rest = head.strip().partition("\n")
    return first.startswith("{") and first.rstrip().endswith("}") and bool(rest)


def find_in_json(chunks: Iterable[str], again: Reread | None = None) -> Iterator[Found]:
    """With `again`, lists of labels are found also beside a list that is too long to hold."""
    return _found_in(_entries(JsonStream(chunks), again))


def find_in_json_lines(lines: Iterable[str]) -> Iterator[Found]:
    def entries() -> Iterator[Entry]:
        for number, line in enumerate(lines, 1):
            if line.strip():
                try:
                    document = load_json(line)
                except CrystalError as fault:
                    yield Entry(None, CrystalError(fault.reason, f"line {number}: {fault.message}"))
                    continue
                if not _is_optimade_header(document):
                    yield from entries_of(document, is_listed=True)

    return _found_in(entries())


def _is_optimade_header(document: Any) -> bool:
    if not isinstance(document, dict) or not document:
        return False
    is_header = "x-optimade" in document or document.get("type") == "info"
    is_empty_page = _PAGE_KEYS.issuperset(document) and not document.get("data")
    return (is_header or is_empty_page) and not has_crystal(document)


def _entries(stream: JsonStream, again: Reread | None) -> Iterator[Entry]:
    while start := stream.peek():
        if start == "[":
            yield from entries_of_items(stream.items())
        else:
            try:
                document = stream.try_value()
            except ValueTooLong:
                members = stream.members() if start == "{" else iter(())
                entries = entries_of_members(members, cache(partial(_survey, again)))
                if (first := next(entries, None)) is None:  # no collection, but one huge value
                    raise structure_too_large() from None
                yield from chain([first], entries)
            else:
                yield from entries_of(document)
        again = None  # it starts at the first value


def _survey(again: Reread | None) -> Survey:
    survey = Survey()
    if again:
        with suppress(CrystalError):  # the reading proper meets it, after the sound entries
            survey.take_in(JsonStream(again()).members())
    return survey


def _found_in(entries: Iterator[Entry]) -> Iterator[Found]:
    first: list[Found] = []
    broken: CrystalError | None = None
    for entry in islice(entries, _N_PROBED):
        first.append(_found(entry))
        if isinstance(entry.record, CrystalError):
            broken = broken or entry.record
        elif has_crystal(entry.record) or has_damaged_text(entry.record):
            break
    else:
        raise broken or NoStructures(
            "JSON with no structure in it. Give pymatgen, JARVIS, OPTIMADE or ASE JSON."
        )
    yield from chain(first, map(_found, entries))


def _found(entry: Entry) -> Found:
    if isinstance(entry.record, CrystalError):
        return Found.refused(entry.record)
    return found_in_record(*entry)
