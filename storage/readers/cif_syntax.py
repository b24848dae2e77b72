"""From CIF text to the items of each data block, with the common slips of syntax mended."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import gemmi

from storage.readers.found import unreadable
from storage.readers.limits import MAX_STRUCTURE_BYTES, MAX_STRUCTURE_LINES, structure_too_large
from storage.readers.text import excerpt, plain

Items = dict[str, list[str]]  # values as written, by tag in lower case and with `_` for `.`

_WANTED = re.compile(
    r"(?i)_(?:cell[_.]|symmetry[_.]|space_group|chemical_formula[_.]sum|exptl_crystal[_.]density"
    r"|atom_sites?[_.](?!aniso|moment))"
)
_FIELD_LINES = 4  # a longer text field is prose or reflections, which nothing here needs
_GEMMI_PLACE = re.compile(r"^\w+:(\d+)\S*(?: in \S+)?\s*")
_OPERATION_TAG = re.compile(r"(?i)_(?:symmetry_equiv|space_group_symop)")
_BARE_OPERATION = re.compile(r"(\d+\s+(?=[^-+,/\s]|[-+][xyzXYZ\d]))?([^'\"#,]+,[^'\"#,]+,[^'\"#]+)")


class Block(NamedTuple):
    name: str
    text: str  # after the `data_` line
    first_line: int
    ends_in_field: bool = False


def split_blocks(lines: Iterable[str]) -> Iterator[Block]:
    """Blocks one by one, so that a fault spoils one only. Text before the first is a block too."""
    name, first_line, size = "", 1, 0
    held: list[str] = []
    n_field_lines = 0
    for number, line in enumerate(lines, 1):
        if line.startswith(";"):
            n_field_lines = 0 if n_field_lines else 1
        elif n_field_lines:
            n_field_lines += 1
            if n_field_lines > _FIELD_LINES:
                if len(held) > MAX_STRUCTURE_LINES // 2:
                    continue
                line = ""
        elif "_" in line and line.lstrip()[:5].lower() == "data_":
            yield Block(name, "\n".join(held), first_line)
            name, *rest = line.strip()[5:].split(" _", 1)
            name, first_line, held, size = name.strip(), number, [], 0
            line = "".join(f"_{each}" for each in rest)
        held.append(line)
        size += len(line)
        if size > MAX_STRUCTURE_BYTES or len(held) > MAX_STRUCTURE_LINES:
            raise structure_too_large()
    yield Block(name, "\n".join(held), first_line, ends_in_field=n_field_lines > 0)


def read_items(block: Block) -> Items:
    """The items that describe the structure."""
    if block.ends_in_field:
        raise unreadable("the file ends inside a ;-delimited text. Is it cut short?")
    text = plain(block.text).encode("ascii", errors="replace").decode()
    with suppress(ValueError, RuntimeError):
        items = _parse(text)
        operations = (values[:1] for tag, values in items.items() if tag.endswith("_xyz"))
        if not any(first[0].endswith(",") for first in operations if first):  # x, y, z unquoted
            return items
    try:
        return _parse("\n".join(_mended(text.split("\n"))))
    except (ValueError, RuntimeError) as error:
        place = _GEMMI_PLACE.match(str(error))
        line = f"line {block.first_line + int(place[1]) - 1}: " if place else ""
        cause = excerpt(_GEMMI_PLACE.sub("", str(error)), 90)
        raise unreadable(f"{line}broken CIF ({cause}). Is the file cut short?") from None


def value_of(raw: str) -> str | None:
    """A value without its quotes; None for `?` and `.`."""
    text = gemmi.cif.as_string(raw).strip() if raw[:1] in "'\";" and raw else raw
    return None if text in ("?", ".", "") else text


def _parse(text: str) -> Items:
    items: Items = {}

    def add(tag: str, values: list[str]) -> None:
        tag = tag.lower().replace(".", "_")
        if items.setdefault(tag, values) != values and tag.startswith(("_cell_l", "_atom_site_f")):
            raise unreadable(f"{tag} is given twice. Start each structure with a data_ line.")

    document = gemmi.cif.read_string(f"data_block {_after_header(text)}", check_level=0)
    if len(document) > 1:
        raise unreadable("a data_ block starts within a line. Put it on a line of its own.")
    for item in document[0]:
        pair: Any = item.pair
        if pair:
            if not pair[1]:
                raise ValueError(f"{pair[0]} has no value")
            if _WANTED.match(pair[0]):
                add(pair[0], [pair[1]])
        elif loop := item.loop:
            tags = loop.tags
            if any(map(_WANTED.match, tags)):
                values = loop.values
                for column, tag in enumerate(tags):
                    add(tag, values[column :: len(tags)])
    return items


def _after_header(text: str) -> str:
    return f"\n{text}" if text.startswith(";") else text


def _mended(lines: list[str]) -> Iterator[str]:
    """Line for line, only the wanted items, with quotes around values that lack them."""
    for group in _statements(lines):
        words = [line.split(None, 1) for line in group]
        tags = [w[0] for w in words if w and w[0].startswith("_")]
        is_loop = bool(words[0]) and words[0][0].lower() == "loop_"
        if is_loop:
            tags += group[0].split()[1:]
        is_empty = is_loop and all(len(w) == 1 and w[0][0] == "_" for w in words[1:] if w)
        if is_empty or not any(map(_WANTED.match, tags)):
            yield from [""] * len(group)
        elif not is_loop:
            yield from _mended_pair(group)
        elif _OPERATION_TAG.match(tags[0]):
            yield from map(_quoted_operation, group)
        else:
            yield from group


def _statements(lines: list[str]) -> Iterator[list[str]]:
    """The lines of each tag with its value, and of each loop."""
    group: list[str] = []
    in_field = in_header = False
    for line in lines:
        start = line.lstrip()[:5].lower()
        if line.startswith(";"):
            in_field, in_header = not in_field, False
        elif not in_field and start and not start.startswith("#"):
            words = line.split(None, 2)
            if len(words) > 1 and words[1][0] not in "_#" and start != "loop_":
                in_header = False  # a tag with a value ends a loop that has no rows
            if group and (start == "loop_" or (start.startswith("_") and not in_header)):
                yield group
                group = []
            in_header = start == "loop_" or (in_header and start.startswith("_"))
        group.append(line)
    yield group


def _mended_pair(group: list[str]) -> list[str]:
    tag, *rest = group[0].split(None, 1)
    value = "".join(rest).split(" #")[0].strip()
    if not value:
        has_value = any(line.strip()[:1] not in ("", "#") for line in group[1:])
        return group if has_value else [f"{tag} ?", *group[1:]]
    if " _" not in value:
        value = "'" + value.strip("'\"") + "'"
    return [f"{tag} {value}", *[""] * (len(group) - 1)]


def _quoted_operation(line: str) -> str:
    bare = _BARE_OPERATION.fullmatch(line.strip()) if len(line) < 200 else None
    return f"{bare[1] or ''}'{bare[2]}'" if bare else line
