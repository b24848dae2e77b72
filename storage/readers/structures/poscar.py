"""VASP's POSCAR and CONTCAR, several of them joined in one file, and XDATCAR."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from matformer.crystal.checks import MAX_ATOMS
from matformer.crystal.crystals import Crystal, crystal_from_symbols
from matformer.crystal.elements import NUMBERS
from matformer.errors import CrystalError, Reason
from storage.readers.found import Found, unreadable
from storage.readers.limits import MAX_STRUCTURE_LINES, structure_too_large, too_large
from storage.readers.structures.species import symbol_in, unknown_element
from storage.readers.text import Line, Lines, check_last_number, excerpt, floats_of, to_float

_COMMENT = re.compile(r"[!#]")
_COUNT = re.compile(r"[0-9]{1,18}")
_PSEUDO_HYDROGEN = re.compile(r"H1?\.")  # H.75: a fractional charge that caps a cut bond
_FRAME = re.compile(r"(?i)(?:direct|cartesian)\s+configuration")


class _Header(NamedTuple):
    scale: list[float]
    vectors: list[list[float]]
    species: list[str]  # empty in the format of VASP 4
    counts: list[int]
    counts_line: int


def looks_like_poscar(lines: Iterable[str]) -> bool:
    reader = Lines(lines)
    return _starts_cell(reader, 0) or _starts_cell(reader, 1)


def find_in_poscar(lines: Iterable[str]) -> Iterator[Found]:
    reader = Lines(lines)
    if _starts_cell(reader, 1) or not _starts_cell(reader, 0):
        reader.take()  # the title, unless it is blank
    header = _header(reader)
    while True:
        mode = _take(reader, "'Direct' or 'Cartesian'")
        if mode[1][0] in "sS":  # selective dynamics
            mode = _take(reader, "'Direct' or 'Cartesian'")
        n_atoms = sum(header.counts)
        rows = [_take(reader, f"the last of its {n_atoms} atoms") for _ in range(n_atoms)]
        _refuse_more_atoms(reader, rows)
        parse = partial(_crystal, header, mode, rows, reader.stops_in(rows[-1]))
        yield Found(parse, size=80 * n_atoms)

        for _ in range(MAX_STRUCTURE_LINES):  # velocities and the like
            line = reader.peek()
            if line is None:
                return
            if _FRAME.match(line[1]):
                break
            if _starts_cell(reader, 0, needs_symbols=True):
                header = _header(reader)
                break
            reader.take()
        else:
            return  # a grid of densities


def _words(line: Line) -> list[str]:
    return _COMMENT.split(line[1], 1)[0].split(None, 400)


def _n_numbers(line: Line | None) -> int:
    """How many numbers a line starts with, up to four."""
    words = _words(line)[:4] if line else []
    return next((n for n, word in enumerate(words) if to_float(word) is None), len(words))


def _starts_cell(reader: Lines, at: int, *, needs_symbols: bool = False) -> bool:
    """Whether a scale, three vectors and then symbols or counts come `at` lines ahead."""
    if _n_numbers(reader.peek(at)) not in ((1,) if needs_symbols else (1, 3)):
        return False
    if any(_n_numbers(reader.peek(at + row)) != 3 for row in (1, 2, 3)):
        return False
    line = reader.peek(at + 4)
    words = _words(line) if line else []
    if words and all(map(_COUNT.fullmatch, words)):
        return not needs_symbols
    return bool(words) and _n_numbers(line) == 0 and _has_counts(reader, at + 5)


def _has_counts(reader: Lines, at: int) -> bool:
    lines = (reader.peek(at + ahead) for ahead in range(2))
    return any(_COUNT.fullmatch("".join(_words(line)[:1])) for line in lines if line)


def _take(reader: Lines, what: str) -> Line:
    line = reader.take()
    if line is None:
        raise unreadable(f"the file ends before {what}. Is it cut short?")
    if len(line[1]) > 10_000:
        raise structure_too_large()
    return line


def _header(reader: Lines) -> _Header:
    line = _take(reader, "the scale factor")
    scale = floats_of(_words(line), 3 if _n_numbers(line) >= 2 else 1, line[0], "a scale factor")
    if len(scale) == 3 and min(scale) <= 0:
        raise unreadable(f"line {line[0]}: three scale factors must be positive. Correct them.")
    vectors = []
    for _ in range(3):
        line = _take(reader, "the cell's three vectors")
        vectors.append(floats_of(_words(line), 3, line[0], "a cell vector"))

    species: list[str] = []
    line = _take(reader, "the element symbols")
    while not line[1][0].isdigit() and len(species) < 1000:  # VASP wraps after 20 species
        if species and line[1][0] in "-+.":
            break
        species += _words(line) or [line[1]]
        line = _take(reader, "the number of atoms of each element")
    counts = _counts(line)
    while len(counts) < len(species) and (more := reader.peek()) and more[1][0].isdigit():
        counts += _counts(_take(reader, "the counts"))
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
    return _Header(scale, vectors, species, counts, line[0])


def _counts(line: Line) -> list[int]:
    words = _words(line)[: len(_words(line)) if _n_numbers(line) == 4 else _n_numbers(line)]
    if not words or not all(map(_COUNT.fullmatch, words)):
        raise unreadable(
            f"line {line[0]}: expected the number of atoms of each element,"
            f" found '{excerpt(line[1])}'. Correct it."
        )
    return [int(word) for word in words]


def _refuse_more_atoms(reader: Lines, rows: list[Line]) -> None:
    """Velocities follow a blank line or a keyword; positions that follow at once are uncounted."""
    following = reader.peek()
    spacing = rows[-1][0] - rows[-2][0] if len(rows) > 1 else 1
    if following and following[0] - rows[-1][0] <= spacing and _n_numbers(following) >= 3:
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"line {following[0]}: more positions than the {len(rows)} atoms that are counted."
            " Correct the counts.",
        )


def _crystal(header: _Header, mode: Line, rows: list[Line], is_unended: bool) -> Crystal:
    if mode[1][0] not in "cCkKdDfF":
        raise unreadable(
            f"line {mode[0]}: expected 'Direct' or 'Cartesian', found '{excerpt(mode[1])}'. Add it."
        )
    words = [text.replace("!", " ").replace("#", " ").split() for _, text in rows]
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
    return crystal_from_symbols(
        np.array(header.vectors) * scale,
        _symbols(header, words),
        coords * scale if is_cartesian else coords,
        cartesian=is_cartesian,
    )


def _symbols(header: _Header, words: list[list[str]]) -> list[str]:
    """From the line of symbols, from a symbol after each position, or from both if they agree."""
    noted = [_noted_symbol(each[3:]) for each in words]
    if not header.species:
        if None in noted:
            raise CrystalError(
                Reason.UNKNOWN_ELEMENT,
                f"line {header.counts_line}: no element symbols. Add them above the counts.",
            )
        return [symbol for symbol in noted if symbol]
    symbols = []
    for name, count in zip(header.species, header.counts, strict=True):
        symbol = symbol_in(name[:40])
        if symbol is None or _PSEUDO_HYDROGEN.match(name):
            fault = unknown_element(name)
            raise CrystalError(fault.reason, f"line {header.counts_line - 1}: {fault.message}")
        symbols += [symbol] * count
    if None not in noted and noted != symbols:
        atom = next(n for n, symbol in enumerate(symbols) if symbol != noted[n])
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"atom {atom + 1} is {symbols[atom]} by the counts, but is marked {noted[atom]}."
            " Correct the symbols, or remove the marks.",
        )
    return symbols


def _noted_symbol(words: list[str]) -> str | None:
    if len(words) >= 3 and all(word.strip(".")[:1] in "TFtf" for word in words[:3]):
        words = words[3:]  # the flags of selective dynamics
    symbol = symbol_in(words[0][:40]) if words else None
    return symbol if symbol in NUMBERS and words[0] != "T" else None
