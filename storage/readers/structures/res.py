"""The `.res` files of AIRSS, singly or joined, and those of SHELX, whose format they borrow."""

import re
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from matformer.crystal.crystals import OCCUPANCY_TOLERANCE, Crystal
from matformer.crystal.elements import NUMBERS
from matformer.errors import CrystalError, Reason
from storage.readers.found import Found, unreadable
from storage.readers.limits import MAX_STRUCTURE_BYTES, MAX_STRUCTURE_LINES, structure_too_large
from storage.readers.structures.species import element_of
from storage.readers.structures.stated_formula import count_units
from storage.readers.structures.symmetry import Operations, expand, lattice_of, operations_of
from storage.readers.text import Lines, excerpt, floats_of, to_float

Row = tuple[int, list[str]]  # line number, words

_CENTRING = {
    1: [],
    2: ["x+1/2,y+1/2,z+1/2"],
    3: ["x+2/3,y+1/3,z+1/3", "x+1/3,y+2/3,z+2/3"],
    4: ["x,y+1/2,z+1/2", "x+1/2,y,z+1/2", "x+1/2,y+1/2,z"],
    5: ["x,y+1/2,z+1/2"],
    6: ["x+1/2,y,z+1/2"],
    7: ["x+1/2,y+1/2,z"],
}
_INSTRUCTION = re.compile(
    r"(?:ABIN|ACTA|AFIX|ANIS|ANSC|ANSR|BASF|BIND|BLOC|BOND|BUMP|CGLS|CHIV|CONF|CONN|DAMP|DANG|DEFS"
    r"|DELU|DFIX|DISP|EADP|EQIV|EXTI|EXYZ|FEND|FLAT|FMAP|FRAG|FREE|FVAR|GRID|HFIX|HTAB|ISOR|LATT"
    r"|LAUE|LIST|L\.S\.|MERG|MOLE|MORE|MPLA|NCSY|NEUT|OMIT|PART|PLAN|PRIG|RESI|RIGU|RTAB|SADI|SAME"
    r"|SFAC|SHEL|SIMU|SIZE|SPEC|STIR|SUMP|SWAT|SYMM|TEMP|TITL|TWIN|TWST|UNIT|WGHT|WIGL|WPDB|XNPD"
    r"|ZERR|CELL|Q\d+$)"  # Q: a peak of the difference map
)


def find_in_res(lines: Iterable[str]) -> Iterator[Found]:
    reader = Lines(lines)
    rows: list[Row] = []
    size, has_ended = 0, False
    while line := reader.take():
        number, text = line
        while text.endswith("=") and len(text) < 1000 and not text.upper().startswith("REM"):
            text = f"{text[:-1]} {(reader.take() or (0, ''))[1]}"
        words = text.split("!")[0].split()
        key = words[0].upper() if words else "REM"
        if key == "TITL" and rows:
            yield _found(rows, size, is_whole=False)
            rows, size = [], 0
        has_ended = has_ended and key not in ("TITL", "CELL")
        if key in ("END", "HKLF") and rows:
            yield _found(rows, size, is_whole=True)
            rows, size, has_ended = [], 0, True
        elif not has_ended and not key.startswith(("REM", "#")):
            rows.append((number, words))
            size += len(text)
            if size > MAX_STRUCTURE_BYTES or len(rows) > MAX_STRUCTURE_LINES:
                raise structure_too_large()
    if rows or not has_ended:
        yield _found(rows, size, is_whole=False)


def _found(rows: list[Row], size: int, *, is_whole: bool) -> Found:
    title = _after(rows, "TITL")
    name = title[0][1][0] if title and title[0][1] else None
    return Found(partial(_crystal, rows, is_whole), "", name, size=size)


def _after(rows: list[Row], key: str) -> list[Row]:
    return [(number, words[1:]) for number, words in rows if words[0].upper() == key]


def _crystal(rows: list[Row], is_whole: bool) -> Crystal:
    if not is_whole:
        raise unreadable("the structure has no END line. Is the file cut short?")
    cells = _after(rows, "CELL")
    if not cells:
        raise CrystalError(Reason.NO_LATTICE, "no CELL line. Give the cell.")
    line, words = cells[0]
    lattice = lattice_of(floats_of(words, 7, line, "a wavelength and six cell parameters")[1:])
    species = [element_of(w) for _, ws in _after(rows, "SFAC") for w in ws if to_float(w) is None]
    atoms = [
        _atom(row, species)
        for row in rows
        if not _INSTRUCTION.match(row[1][0].upper()) and not _is_prose(row[1])
    ]
    if not atoms:
        raise unreadable("no atoms are listed. Is the file cut short?")
    for line, words in _after(rows, "PART"):
        if words and to_float(words[0]):
            raise CrystalError(
                Reason.DISORDERED,
                f"line {line}: PART marks atoms as alternatives. Give an ordered approximant.",
            )
    numbers = np.array([NUMBERS[symbol] for symbol, _ in atoms], dtype=np.int16)
    values = np.array([each for _, each in atoms])
    is_fixed = (values > 5) & (values < 15)  # SHELX adds 10 to what it must not refine
    values[is_fixed] -= 10
    operations = _operations(rows)
    coords, origins = expand(lattice, numbers, values[:, :3], operations)

    # SHELX divides an occupancy by the order of the site's symmetry; AIRSS does not.
    shares = values[:, 3]
    scaled = shares * operations.order / np.bincount(origins, minlength=len(atoms)).clip(1)
    is_full = (np.abs(shares - 1) <= OCCUPANCY_TOLERANCE) | (np.abs(scaled - 1) <= 0.01)
    if not is_full.all():
        raise CrystalError(
            Reason.DISORDERED,
            f"atom {is_full.argmin() + 1} is partly occupied. Give an ordered approximant.",
        )
    if (np.abs(values[:, :3]) >= 15).any():
        raise unreadable("a coordinate is tied to a free variable. Give the CIF instead.")
    _check_contents(rows, species, numbers[origins])
    return Crystal(lattice, numbers[origins], coords)


def _is_prose(words: list[str]) -> bool:
    """SHELX continues its title on further lines."""
    return len(words) < 2 or all(to_float(word) is None for word in words[1:3])


def _atom(row: Row, species: list[str]) -> tuple[str, list[float]]:
    """The element, and x, y, z and occupancy."""
    line, (label, *words) = row
    count = 5 if len(words) > 4 else 4
    kind, *values = floats_of(words, count, line, "an SFAC number and three coordinates")
    if kind not in range(1, len(species) + 1):
        raise CrystalError(
            Reason.UNKNOWN_ELEMENT,
            f"line {line}: SFAC has no element {kind:g} for '{excerpt(label)}'. Add it.",
        )
    symbol = species[int(kind) - 1]
    if label in NUMBERS and label != symbol:
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"line {line}: the atom is named {label}, but SFAC makes it {symbol}. Correct one.",
        )
    return symbol, [*values, 1.0][:4]


def _operations(rows: list[Row]) -> Operations:
    symmetry = [" ".join(words) for _, words in _after(rows, "SYMM")]
    # With no LATT, SHELX assumes an inversion centre; programs that omit it list all atoms.
    code = 1.0 if symmetry or _after(rows, "UNIT") else -1.0
    for line, words in _after(rows, "LATT"):
        [code] = floats_of(words, 1, line, "a lattice type")
        if abs(code) not in _CENTRING:
            raise unreadable(f"line {line}: LATT must be from 1 to 7, or negative. Correct it.")
    inversion = ["-x,-y,-z"] if code > 0 else []
    factors = (symmetry, inversion, _CENTRING[int(abs(code))])
    return operations_of(*(["x,y,z", *triplets] for triplets in factors))


def _check_contents(rows: list[Row], species: list[str], numbers: np.ndarray) -> None:
    """Against SHELX's UNIT, and the number of atoms that precedes AIRSS's (space group)."""
    for line, words in _after(rows, "UNIT")[:1]:
        stated: dict[str, float] = {}
        amounts = floats_of(words, len(species), line, "a count for each element")
        for symbol, amount in zip(species, amounts, strict=True):
            if amount > 0:
                stated[symbol] = stated.get(symbol, 0) + amount
        if stated:
            count_units(numbers, stated)
    for line, words in _after(rows, "TITL"):
        group = next((at for at, word in enumerate(words) if word.startswith("(")), 0)
        count = to_float(words[group - 1]) if group >= 7 and "n" in words[group:] else None
        if count is not None and count != len(numbers):
            raise CrystalError(
                Reason.FORMULA_MISMATCH,
                f"line {line}: the title counts {count:g} atoms, but there are {len(numbers)}."
                " Look for lost lines.",
            )
