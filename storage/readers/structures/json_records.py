"""A JSON record: one crystal, with its id and the values beside it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from storage.readers.columns import LooseText, find_id, is_id_name
from storage.readers.found import Found, unreadable
from storage.readers.limits import MAX_COLUMNS
from storage.readers.structures.documents import Document, is_structure, parse_document
from storage.readers.structures.field_names import (
    is_field,
    is_metadata,
    preference,
    speaks_of_structure,
    stage,
)
from storage.readers.structures.text_formats import is_structure_text, parse_text
from storage.readers.text import excerpt

MAX_DEPTH = 8  # of lists and objects around a structure
_INTERNAL = ("charge", "cartesian", "ctime", "mtime", "user")
_LABEL_GROUPS = (
    *("attributes", "properties", "data", "key_value_pairs", "info", "props", "output"),
    *("labels", "label", "targets", "target", "results"),
)


def is_crystal(value: Any) -> bool:
    """Whether it is a structure itself, as an object or as text."""
    if isinstance(value, str):
        return len(value) > 30 and is_structure_text(value.strip())
    return is_structure(value)


def has_crystal(value: Any, depth: int = MAX_DEPTH) -> bool:
    if not isinstance(value, dict | list):
        return isinstance(value, str) and is_crystal(value)
    if is_structure(value):
        return True
    inner = value.values() if isinstance(value, dict) else value
    return depth > 0 and any(
        has_crystal(each, depth - 1) for each in inner if not isinstance(each, int | float)
    )


def holders(value: Any, *, is_listed: bool = False, depth: int = MAX_DEPTH) -> list[str]:
    """The fields of a record that hold structures, the one to read first. None of anything else.

    A record and a collection by id are both objects. Only the names of their members, and the
    values beside the structures, tell them apart. `is_listed`: it is an item of a list.
    """
    if not isinstance(value, dict) or is_structure(value) or not depth:
        return []
    bearing = sorted((key for key, each in value.items() if has_crystal(each)), key=preference)
    single = [k for k in bearing if is_crystal(value[k]) or holders(value[k], depth=depth - 1)]
    if not single:
        return []
    if not all(map(is_field, bearing)) and not _has_record_values(value, bearing, is_listed):
        return []
    return [single[0], *(key for key in bearing if key != single[0])]


def _has_record_values(record: Document, bearing: list[str], is_listed: bool) -> bool:
    plain = {
        k: v for k, v in record.items() if k not in bearing and isinstance(v, str | int | float)
    }
    has_id = find_id(plain) is not None
    labels = [value for key, value in plain.items() if not is_metadata(key)]
    has_number = any(not isinstance(value, str) and value == value for value in labels)  # not NaN
    if len(bearing) > 1:
        if any(map(is_field, bearing)):
            return has_id or has_number or (is_listed and bool(labels))
        return has_id and is_listed
    if is_listed:
        return bool(plain)
    is_numbered = any(map(str.isdigit, bearing[0]))  # as ids are
    is_named = [key for key in record if speaks_of_structure(key)] == bearing
    return not is_numbered and (is_named or has_id or has_number)


def found_in_record(key: str | None, record: Any, note: str = "") -> Found:
    """`key` is what the record is filed under. One that holds no structure is rejected."""
    chain = [record]
    while names := holders(chain[-1], is_listed=True):
        note = note or _choice(chain[-1], names)
        chain.append(chain[-1][names[0]])
    columns = _columns([each for each in chain if isinstance(each, dict)])
    if id_key := find_id(columns):
        key = columns[id_key] = str(columns[id_key])
    structure = chain[-1]
    if is_structure(structure):
        # Parsing here is cheaper than sending the document to another process.
        parse = partial(parse_document, record | chain[max(len(chain) - 2, 0)], structure)
        return Found.parsed(parse, key, columns)._replace(note=note)
    text = structure if is_crystal(structure) else next(_damaged_texts(structure), None)
    if text:
        return Found(partial(parse_text, text), "", key, columns, len(text), note=note)
    what = "this entry" if isinstance(record, dict | list) else f"'{excerpt(record)}'"
    what = "this entry is empty, and" if record is None else what
    fault = unreadable(f"{what} holds no structure. Give CIF or POSCAR text, or structure JSON.")
    return Found.refused(fault)._replace(id=key)


def has_damaged_text(record: Any) -> bool:
    return any(_damaged_texts(record))


def _damaged_texts(record: Any) -> Iterator[str]:
    for key in ("cif", "structure", "poscar") if isinstance(record, dict) else ():
        if isinstance(text := record.get(key), str) and ("\n" in text or text[:1] == "{"):
            yield text


def choice_note(names: list[str]) -> str:
    others = ", ".join(f"'{excerpt(name)}'" for name in names[1:4])
    return f"a crystal has several structures; '{excerpt(names[0])}' is read, and not {others}."


def _choice(record: Document, names: list[str]) -> str:
    if len(names) > 1:
        return choice_note(names)
    for key, value in record.items():
        is_lost = value is None or (isinstance(value, dict) and "lattice" in value)
        if is_lost and is_field(key) and stage(key) < stage(names[0]):
            return f"where '{key}' holds no structure, '{excerpt(names[0])}' is read."
    return ""


def _columns(chain: list[Document]) -> dict[str, Any]:
    """The plain values of a record, and of each object on the way to its structure."""
    columns: dict[str, Any] = {}
    for document in chain:
        groups = (document.get(name) for name in _LABEL_GROUPS)
        for place in (document, *(group for group in groups if isinstance(group, dict))):
            internal = _INTERNAL if is_structure(place) else ()
            for name, value in place.items():
                if isinstance(value, dict):  # the Materials Project's moduli; a value with a unit
                    value = value.get("vrh", value.get("value"))
                if isinstance(value, str):
                    if "\n" in value or value in ("", "na") or is_crystal(value):
                        continue
                    value = value if is_id_name(name) else LooseText(value)
                elif not isinstance(value, int | float):
                    continue
                if name[:1] != "@" and name not in internal and len(columns) < MAX_COLUMNS:
                    columns.setdefault(name, value)
    return columns
