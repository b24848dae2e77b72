"""From CIF text to the items of each data block, with the common slips of syntax mended."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import gemmi

from storage.readers.found import unreadable
from storage.readers.limits import MAX_STRUCTURE_BYTES, MAX_STRUCTURE_LINES, structure_too_large
from storage.readers.text import excerpt, plain, runs_of_lines

Items = dict[str, list[str]]  # values as written, by tag in lower case and with `_` for `.`

_WANTED = re.compile(
    r"(?i)_(?:cell[_.]|symmetry[_.]|space_group|chemical_formula[_.]|exptl_crystal[_.]density"
    r"|atom_sites?[_.](?!aniso|moment))"
)
_GIVEN_ONCE = ("_cell_length", "_cell_angle", "_atom_site_fract", "_atom_site_cartn")
_LONGEST_TAG = 80
_FIELD_LINES = 4  # a longer text field is prose or reflections, which nothing here needs
_BOUNDARY = re.compile(r"\n(?=;|[^\S\n]*+[dD][aA][tT][aA]_)")  # before a text field or a block
_GEMMI_PLACE = re.compile(r"^\w+:(\d+)\S*(?: in \S+)?\s*")
_OPERATION_TAG = re.compile(r"(?i)_(?:symmetry_equiv|space_group_symop)")
_BARE_OPERATION = re.compile(r"(\d+\s+(?=[^-+,/\s]|[-+][xyzXYZ\d]))?([^'\"#,]+,[^'\"#,]+,[^'\"#]+)")


class Block(NamedTuple):
    name: str
    text: str  # after the `data_` line
    first_line: int
    ends_in_field: bool = False


def split_blocks(chunks: Iterable[str]) -> Iterator[Block]:
    """Blocks one by one, so that a fault spoils one only. Text before the first is a block too."""
    name, first_line, next_line = "", 1, 1
    held: list[str] = []
    size = n_held = n_field_lines = 0
    for run in runs_of_lines(chunks):
        for piece in _BOUNDARY.split(run):  # only its first line can open or close anything
            n_lines = n_kept = piece.count("\n") + 1
            if piece.startswith(";"):
                n_field_lines = 0 if n_field_lines else n_lines
                n_whole = _FIELD_LINES if n_field_lines else n_lines
            elif n_field_lines:
                n_whole = max(0, _FIELD_LINES - n_field_lines)
                n_field_lines += n_lines
            else:
                n_whole = n_lines
                line, end, below = piece.partition("\n")
                if line.lstrip()[:5].lower() == "data_":
                    yield Block(name, "\n".join(held), first_line)
                    name, joint, item = line.strip()[5:].partition(" _")
                    name, first_line, held, size, n_held = name.strip(), next_line, [], 0, 0
                    piece = f"{joint[1:]}{item}{end}{below}"
            next_line += n_lines
            if n_whole < n_lines:  # blank lines keep the numbering, while there is room for them
                n_kept = max(n_whole, min(n_lines, MAX_STRUCTURE_LINES // 2 - n_held))
                piece = "\n".join(piece.split("\n", n_whole)[:n_whole] + [""] * (n_kept - n_whole))
            if n_kept:
                held.append(piece)
                size, n_held = size + len(piece), n_held + n_kept
            if size > MAX_STRUCTURE_BYTES or n_held > MAX_STRUCTURE_LINES:
                raise structure_too_large()
    yield Block(name, "\n".join(held), first_line, ends_in_field=n_field_lines > 0)


def read_items(block: Block) -> Items:
    """The items that describe the structure."""
    if block.ends_in_field:
        raise unreadable("the file ends inside a ;-delimited text. Is it cut short?")
    text = block.text
    if not text.isascii():
        text = plain(text).encode("ascii", errors="replace").decode()
    try:
        items = _parse(text)
        operations = [values[0] for tag, values in items.items() if tag[-4:] == "_xyz" and values]
        if not any(first.endswith(",") for first in operations):  # x, y, z unquoted
            return items
    except (ValueError, RuntimeError):
        pass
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


def values_of(raws: list[str]) -> list[str | None]:
    """`value_of` for a column, in which few values need it."""
    return [value_of(raw) if raw[:1] in "'\";?." else raw for raw in raws]


def _parse(text: str) -> Items:
    document = gemmi.cif.read_string(f"data_block {_after_header(text)}", check_level=0)
    if len(document) > 1:
        raise unreadable("a data_ block starts within a line. Put it on a line of its own.")
    found: list[tuple[str, list[str]]] = []
    for item in document[0]:
        pair: Any = item.pair
        if pair:
            if not pair[1]:
                raise ValueError(f"{pair[0]} has no value")
            if key := _key_of(pair[0][:_LONGEST_TAG]):
                found.append((key, [pair[1]]))
        elif loop := item.loop:
            keys = [_key_of(tag[:_LONGEST_TAG]) for tag in loop.tags]
            if any(keys):
                values = loop.values
                found += [(key, values[at :: len(keys)]) for at, key in enumerate(keys) if key]
    items = dict(found)
    if len(items) < len(found):
        items = dict(reversed(found))
        for key, values in found:
            if key.startswith(_GIVEN_ONCE) and items[key] != values:
                raise unreadable(f"{key} is given twice. Start each structure with a data_ line.")
    return items


@lru_cache(maxsize=4096)
def _key_of(tag: str) -> str | None:
    """A wanted tag's key in `Items`."""
    return tag.lower().replace(".", "_") if _WANTED.match(tag) else None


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
