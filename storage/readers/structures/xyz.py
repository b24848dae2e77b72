"""Extended XYZ. The values on a frame's comment line become columns."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from matformer.crystal.checks import MAX_ATOMS
from matformer.crystal.crystals import (
    OCCUPANCY_TOLERANCE,
    Crystal,
    constrained,
    crystal_from_symbols,
    require_ordered,
)
from matformer.crystal.elements import MAX_NUMBER, SYMBOLS
from matformer.errors import CrystalError, Reason
from storage.readers.columns import find_id, typed_value
from storage.readers.found import Found, unreadable
from storage.readers.limits import MAX_STRUCTURE_BYTES, MIB, structure_too_large, too_large
from storage.readers.structures.species import element_of
from storage.readers.text import Line, Lines, check_last_number, excerpt, floats_of, unfused

_COUNT = re.compile(r"[0-9]{1,18}")
_PAIR = re.compile(
    r"""("[^"]*+"|[^\s="]++)(?:\s*+=\s*+"""
    r"""("(?:\\.|[^"\\])*+"|'[^']*+'|\{[^{}]*+\}|\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]|\S*+))?"""
)
_SEPARATORS = re.compile(r"[\s\[\]]+|(?<!\d),|,(?!\d)")
_OWN_KEYS = ("lattice", "properties", "pbc", "occupancy")
_UNIT_KEY = re.compile(r"((length|pos|positions?)[_ ]?)?units?", re.IGNORECASE)
_OTHER_LENGTH = re.compile(r"\b(bohrs?|a0|a\.?u|atomic|nm|pm)\b", re.IGNORECASE)


def looks_like_xyz(lines: Iterable[str]) -> bool:
    reader = Lines(lines)
    count, atom = reader.peek(), reader.peek(2) or reader.peek(1)
    return bool(count and atom and _COUNT.fullmatch(count[1]) and len(atom[1].split()) >= 4)


def find_in_xyz(lines: Iterable[str]) -> Iterator[Found]:
    reader = Lines(lines)
    while count := reader.take():
        if _has_cell(count) or (not _COUNT.fullmatch(count[1]) and _has_cell(reader.peek())):
            if not _has_cell(count):
                reader.take()
            _rows(reader)
            message = f"line {count[0]}: the number of atoms is missing or damaged. Correct it."
            yield Found.refused(unreadable(message))
            continue
        if not _COUNT.fullmatch(count[1]):
            raise unreadable(
                f"line {count[0]}: expected the number of atoms, found '{excerpt(count[1])}'."
                " Start the file with it."
            )
        if int(count[1]) > MAX_ATOMS:
            what = f"line {count[0]}: {int(count[1]):,} atoms are over {MAX_ATOMS:,}"
            raise too_large(what, "Use a smaller cell.")
        comment = reader.peek()
        info = {}
        if comment and (comment[0] == count[0] + 1 or "=" in comment[1]):
            reader.take()
            info = _info(comment[1])
        rows, size = _rows(reader, int(count[1]))
        own = {key.lower(): value for key, value in info.items() if key.lower() in _OWN_KEYS}
        others = {key: value for key, value in info.items() if key.lower() not in _OWN_KEYS}
        own["units"] = " ".join(value for key, value in info.items() if _UNIT_KEY.fullmatch(key))
        id_key = find_id(others)
        columns = {k: v if k == id_key else typed_value(v) for k, v in others.items()}
        parse = partial(_crystal, count, own, rows, bool(rows) and reader.stops_in(rows[-1]))
        yield Found(parse, "", others[id_key] if id_key else None, columns, size)


def _has_cell(line: Line | None) -> bool:
    return line is not None and "=" in line[1] and "lattice" in line[1].lower()


def _rows(reader: Lines, n_atoms: int = 0) -> tuple[list[Line], int]:
    """Up to the next frame, not by the count, so that a wrong count spoils one frame only."""
    rows: list[Line] = []
    size = 0
    while (line := reader.peek()) and not _COUNT.fullmatch(line[1]):
        if "=" in line[1] and _has_cell(line):
            if len(rows) > n_atoms:  # what is left of the next frame's count
                reader.put_back([rows.pop()])
            break
        reader.take()
        rows.append(line)
        size += len(line[1])
        if size > MAX_STRUCTURE_BYTES or len(rows) > 2 * MAX_ATOMS:
            raise structure_too_large()
    return rows, size


def _info(comment: str) -> dict[str, str]:
    if len(comment) > 4 * MIB:
        raise too_large("a comment line takes over 4 MiB", "Remove the values on it.")
    info = {}
    for key, value in _PAIR.findall(comment):
        if value[:1] in ('"', "'", "{"):
            value = re.sub(r"\\(.)", r"\1", value[1:-1])
        if value:
            info[key.strip('"')] = value
    return info


def _crystal(count: Line, own: dict[str, str], rows: list[Line], is_unended: bool) -> Crystal:
    comment_line = count[0] + 1
    flags = own.get("pbc", "T").upper()
    if "lattice" not in own or not ("T" in flags or "1" in flags):
        raise CrystalError(
            Reason.NO_LATTICE,
            f'line {comment_line}: a molecule, with no periodic cell. Give Lattice="..." and pbc.',
        )
    if unit := _OTHER_LENGTH.search(own["units"]):
        raise unreadable(f"line {comment_line}: lengths are in {unit[0]}. Convert them to Å.")
    if len(rows) != int(count[1]) or not rows:
        raise unreadable(
            f"line {count[0]}: {count[1]} atoms are counted, but {len(rows)} follow."
            " Is the file cut short?"
        )
    cell = own["lattice"].replace(",", " ") if "[" in own["lattice"] else own["lattice"]
    numbers = [word for word in _SEPARATORS.split(cell) if word]
    lattice = floats_of(numbers, max(9, len(numbers)), comment_line, "9 numbers in Lattice")
    starts, width = _layout(own.get("properties", "species:S:1:pos:R:3"), comment_line)
    position = starts.get("pos", starts.get("positions"))
    kind = next((starts[n] for n in ("species", "symbols", "z", "numbers") if n in starts), None)
    if position is None or kind is None:
        raise unreadable(f"line {comment_line}: Properties needs species and pos. Add them.")
    occupancy = next((starts[n] for n in ("occupancy", "occupancies", "occ") if n in starts), None)

    mask = starts.get("move_mask", starts.get("selective_dynamics", width))
    mask_end = min((start for start in starts.values() if start > mask), default=width)
    symbols, coords, written, occupancies, free = [], [], [], [], []
    stated = _stated_occupancies(own.get("occupancy", ""))
    for number, text in rows:
        words = text.split()
        if len(words) < width:
            words = unfused(text).split()
        if len(words) < width or ("properties" in own and len(words) > width):
            raise unreadable(
                f"line {number}: {len(words)} values, where Properties needs {width}."
                " Is the file cut short?"
            )
        symbols.append(_symbol(words[kind], number))
        if mask_end - mask in (1, 3):
            free.append([word[0] not in "Ff0" for word in words[mask:mask_end]])
        written += words[position : position + 3]
        coords.append(floats_of(written[-3:], 3, number, "three coordinates"))
        if occupancy is not None:
            occupancies += floats_of(words[occupancy:], 1, number, "an occupancy")
    if kind not in (starts.get("z"), starts.get("numbers")):
        _refuse_type_numbers({unfused(text).split()[kind] for _, text in rows}, rows[0][0])
    if is_unended and position + 3 == width:
        check_last_number(written)
    if any(not abs(share - 1) <= OCCUPANCY_TOLERANCE for share in stated):
        raise CrystalError(
            Reason.DISORDERED, "a site is partly occupied. Give an ordered approximant."
        )
    crystal = crystal_from_symbols(lattice, symbols, coords, cartesian=True)
    if free:
        crystal = constrained(crystal, free, cartesian="move_mask" in starts)
    return (
        require_ordered(crystal, occupancies, range(1, len(rows) + 1)) if occupancies else crystal
    )


def _layout(properties: str, line: int) -> tuple[dict[str, int], int]:
    """The column at which each per-atom property starts, and the number of columns."""
    parts = properties.lower().split(":")
    names, widths = parts[::3], parts[2::3]
    if len(parts) % 3 or not all(_COUNT.fullmatch(w) and int(w) for w in widths):
        raise unreadable(f"line {line}: Properties must be name:type:count triples. Correct it.")
    starts, total = {}, 0
    for name, width in zip(names, map(int, widths), strict=True):
        if name in ("pos", "positions") and width != 3:
            raise unreadable(f"line {line}: pos must have 3 columns. Correct Properties.")
        starts[name] = total
        total += width
    return starts, total


def _symbol(word: str, line: int) -> str:
    if _COUNT.fullmatch(word) and 1 <= int(word) <= MAX_NUMBER:
        return SYMBOLS[int(word)]
    try:
        return element_of(word)
    except CrystalError as fault:
        raise CrystalError(fault.reason, f"line {line}: {fault.message}") from None


def _refuse_type_numbers(species: set[str], line: int) -> None:
    """LAMMPS and OVITO number the kinds of atom from 1, which would pass for H, He and Li."""
    if species == {str(number) for number in range(1, len(species) + 1)}:
        raise CrystalError(
            Reason.UNKNOWN_ELEMENT,
            f"line {line}: the species are numbered from 1, and may be types or atomic numbers."
            " Give each atom its symbol.",
        )


def _stated_occupancies(text: str) -> list[float]:
    """ASE keeps a CIF's occupancies on the comment line, and writes one element for each site."""
    if not text.startswith("_JSON"):
        return []
    try:
        sites: Any = json.loads(text.removeprefix("_JSON"))
        return [float(share) for site in sites.values() for share in site.values()]
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError):
        raise unreadable("the occupancy on the comment line is broken. Remove it.") from None
