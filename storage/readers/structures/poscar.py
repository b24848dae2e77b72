"""VASP's POSCAR and CONTCAR, several of them joined in one file, and XDATCAR."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from matformer.crystal.checks import MAX_ATOMS
from matformer.crystal.crystals import Crystal, constrained, crystal_from_symbols
from matformer.crystal.elements import NUMBERS
from matformer.errors import CrystalError, Reason
from storage.readers.found import Found, unreadable
from storage.readers.limits import structure_too_large, too_large
from storage.readers.structures.poscar_layout import (
    COUNT,
    FRAME,
    Gap,
    n_numbers,
    starts_another,
    starts_cell,
    words_of,
)
from storage.readers.structures.species import (
    may_be_group,
    symbol_in,
    tell_of_isotope,
    unknown_element,
)
from storage.readers.text import Line, Lines, check_last_number, excerpt, floats_of, unfused

_PSEUDO_HYDROGEN = re.compile(r"H1?\.")  # H.75: a fractional charge that caps a cut bond


class _Header(NamedTuple):
    scale: list[float]
    vectors: list[list[float]]
    species: list[str]  # empty in the format of VASP 4
    counts: list[int]
    counts_line: int
    title: str


def looks_like_poscar(lines: Iterable[str]) -> bool:
    reader = Lines(lines)
    return starts_cell(reader, 0) or starts_cell(reader, 1)


def find_in_poscar(lines: Iterable[str]) -> Iterator[Found]:
    """A fault spoils one structure: reading goes on where the next one starts."""
    reader = Lines(lines)
    title = ""
    if starts_cell(reader, 1) or not starts_cell(reader, 0):  # unless the title is blank
        title = (reader.take() or (0, ""))[1]
    header = None
    while True:
        taken: list[Line] = []
        take = partial(_take, reader, taken)
        mode = None
        try:
            if not FRAME.match((reader.peek() or (0, ""))[1]):
                header = _header(reader, take, title)
            mode = _mode(take)
            if header is None:
                raise unreadable(f"line {mode[0]}: the cell of this frame is damaged. Correct it.")
            rows = _rows(reader, sum(header.counts))
            parse = partial(_crystal, header, mode, rows, reader.stops_in(rows[-1]))
            found = Found(parse, size=80 * len(rows))
        except CrystalError as fault:
            found = Found.refused(fault)
            if mode is None:  # a header that is cut short runs into the next
                header = None
                reader.put_back(taken[1:])
        yield found

        gap = Gap(reader, in_header=mode is None)
        for number, _ in gap.damaged():
            header = None
            yield Found.refused(
                unreadable(f"line {number}: the cell or the counts here are damaged. Correct them.")
            )
        if not gap.leads_on:
            return
        title = gap.title


def _take(reader: Lines, taken: list[Line], what: str) -> Line:
    line = reader.take()
    if line is None:
        raise unreadable(f"the file ends before {what}. Is it cut short?")
    if len(line[1]) > 10_000:
        raise structure_too_large()
    taken.append(line)
    return line


def _mode(take: Callable[[str], Line]) -> Line:
    mode = take("'Direct' or 'Cartesian'")
    if mode[1][0] in "sS":  # selective dynamics
        mode = take("'Direct' or 'Cartesian'")
    if mode[1][0] not in "cCkKdDfF":
        raise unreadable(
            f"line {mode[0]}: expected 'Direct' or 'Cartesian', found '{excerpt(mode[1])}'. Add it."
        )
    return mode


def _rows(reader: Lines, n_atoms: int) -> list[Line]:
    """The positions. A line that is none is left, since it may start the next structure."""
    rows: list[Line] = []
    what = f"the last of its {n_atoms} atoms"
    while len(rows) < n_atoms:
        line = _take(reader, rows, what)
        if line[1][0] not in "-.0123456789" or len(line[1].split(None, 2)) < 3:
            try:
                floats_of(words_of(line), 3, line[0], "three coordinates")
            except CrystalError:
                reader.put_back([line])
                raise
    _refuse_more_atoms(reader, rows)
    return rows


def _header(reader: Lines, take: Callable[[str], Line], title: str) -> _Header:
    line = take("the scale factor")
    scale = floats_of(words_of(line), 3 if n_numbers(line) >= 2 else 1, line[0], "a scale factor")
    if len(scale) == 3 and min(scale) <= 0:
        raise unreadable(f"line {line[0]}: three scale factors must be positive. Correct them.")
    vectors = []
    for _ in range(3):
        line = take("the cell's three vectors")
        vectors.append(floats_of(words_of(line), 3, line[0], "a cell vector"))

    species: list[str] = []
    line = take("the element symbols")
    while not line[1][0].isdigit() and len(species) < 1000:  # VASP wraps after 20 species
        if species and line[1][0] in "-+.":
            break
        species += words_of(line) or [line[1]]
        line = take("the number of atoms of each element")
    counts = _counts(line)
    while len(counts) < len(species) and (more := reader.peek()) and more[1][0].isdigit():
        counts += _counts(take("the counts"))
    if species and len(species) != len(counts):
        raise unreadable(
            f"line {line[0]}: {len(counts)} counts for the {len(species)} symbols"
            f" '{excerpt(' '.join(species))}'. Give one count for each."
        )
    if not sum(counts):
        raise unreadable(f"line {line[0]}: no atoms are counted. Give each element's count.")
    if sum(counts) > MAX_ATOMS:
        what = f"line {line[0]}: {sum(counts):,} atoms are over {MAX_ATOMS:,}"
        raise too_large(what, "Use a smaller cell.")
    return _Header(scale, vectors, species, counts, line[0], title)


def _counts(line: Line) -> list[int]:
    words = words_of(line)[: len(words_of(line)) if n_numbers(line) == 4 else n_numbers(line)]
    if not words or not all(map(COUNT.fullmatch, words)):
        raise unreadable(
            f"line {line[0]}: expected the number of atoms of each element,"
            f" found '{excerpt(line[1])}'. Correct it."
        )
    return [int(word) for word in words]


def _refuse_more_atoms(reader: Lines, rows: list[Line]) -> None:
    """Velocities follow a blank line or a keyword; positions that follow at once are uncounted."""
    following = reader.peek()
    spacing = rows[-1][0] - rows[-2][0] if len(rows) > 1 else 1
    is_close = following and following[0] - rows[-1][0] <= spacing
    if following and is_close and n_numbers(following) >= 3 and not starts_another(reader, 1):
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"line {following[0]}: more positions than the {len(rows)} atoms that are counted."
            " Correct the counts.",
        )


def _crystal(header: _Header, mode: Line, rows: list[Line], is_unended: bool) -> Crystal:
    words = [unfused(text).replace("!", " ").replace("#", " ").split() for _, text in rows]
    coords = np.array(
        [floats_of(w, 3, row[0], "three coordinates") for w, row in zip(words, rows, strict=True)]
    )
    if is_unended and len(words[-1]) == 3:
        check_last_number([word for each in words for word in each[:3]])

    scale = np.array(header.scale)
    if scale[0] < 0:  # the cell's volume
        volume = abs(np.linalg.det(header.vectors))
        scale = np.cbrt(-scale / volume) if volume else np.zeros(1)
    is_cartesian = mode[1][0] in "cCkK"
    crystal = crystal_from_symbols(
        np.array(header.vectors) * scale,
        _symbols(header, words),
        coords * scale if is_cartesian else coords,
        cartesian=is_cartesian,
    )
    if not any(len(each) > 5 for each in words):
        return crystal
    return constrained(crystal, [_flags(each[3:]) or [True] * 3 for each in words])


def _flags(words: list[str]) -> list[bool]:
    """Of selective dynamics, if the words start with them."""
    letters = [word.strip(".")[:1].upper() for word in words[:3]]
    is_flags = len(letters) == 3 and {"T", "F"}.issuperset(letters)
    return [letter == "T" for letter in letters] if is_flags else []


def _symbols(header: _Header, words: list[list[str]]) -> list[str]:
    """From the line of symbols, from a symbol after each position, or from both if they agree."""
    noted = [_noted_symbol(each[3:]) for each in words]
    if not header.species and None not in noted:
        return [symbol for symbol in noted if symbol]
    species = header.species or _species_in_title(header)
    symbols = []
    for name, count in zip(species, header.counts, strict=True):
        symbol = symbol_in(name[:40])
        if symbol is None or _PSEUDO_HYDROGEN.match(name) or may_be_group(name, species):
            fault = unknown_element(name)
            raise CrystalError(fault.reason, f"line {header.counts_line - 1}: {fault.message}")
        tell_of_isotope(name, symbol)
        symbols += [symbol] * count
    if None not in noted and noted != symbols:
        atom = next(n for n, symbol in enumerate(symbols) if symbol != noted[n])
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"atom {atom + 1} is {symbols[atom]} by the counts, but is marked {noted[atom]}."
            " Correct the symbols, or remove the marks.",
        )
    return symbols


def _species_in_title(header: _Header) -> list[str]:
    """Bare symbols only, as ASE and phonopy write them: a formula may be in another order."""
    words = header.title.split()
    if len(words) != len(header.counts) or not NUMBERS.keys() >= set(words):
        raise CrystalError(
            Reason.UNKNOWN_ELEMENT,
            f"line {header.counts_line}: no element symbols. Add them above the counts.",
        )
    return words


def _noted_symbol(words: list[str]) -> str | None:
    words = words[len(_flags(words)) :]
    symbol = symbol_in(words[0][:40]) if words else None
    return symbol if symbol in NUMBERS and words[0] != "T" else None
