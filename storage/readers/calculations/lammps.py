"""LAMMPS data files, through ASE. Lengths are taken as Å, as in the units `metal` and `real`."""

import io
import re
from functools import partial

import numpy as np

from matformer.crystal.crystals import Crystal, crystal_from_symbols
from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.errors import CrystalError, Reason
from storage.readers.calculations.geometry import Last, Text, check_listed, checked_count, no_cell
from storage.readers.found import unreadable
from storage.readers.structures.species import symbol_in
from storage.readers.text import check_last_number, excerpt

_SECTION = re.compile(r"[A-Z][A-Za-z0-9]+(?: [A-Z][a-z]+)*")
_BOX = re.compile(r"([xyz])lo\s+\1hi$|([abc])vec$")
_WHOLE = re.compile(r"[-+]?\d+")
_STYLES = {  # the columns of the type and of x, and how many there are
    "atomic": (1, 2, 5),
    "charge": (1, 3, 6),
    "molecular": (2, 3, 6),
    "spin": (1, 2, 9),
    "dipole": (1, 3, 9),
    "full": (2, 4, 7),
    "bond": (2, 3, 6),
    "angle": (2, 3, 6),
    "sphere": (1, 4, 7),
    "ellipsoid": (1, 4, 7),
    "hybrid": (1, 2, 0),
}
_MASS_TOLERANCE = 0.06  # dalton; cobalt and nickel are 0.24 apart
_NAMED_TOLERANCE = 1.1  # leaves room for deuterium


def read_lammps_data(text: Text) -> Last:
    return Last(partial(_crystal, text.all()))


def _crystal(lines: list[str]) -> Crystal:
    from ase.io.lammpsdata import read_lammps_data as read

    sections, style = _sections(lines)
    header, rows = ([_bare(row) for row in sections.get(name, [])] for name in ("", "Atoms"))
    if sum(bool(_BOX.search(row)) for row in header) != 3:
        raise no_cell()
    count = next((row.split()[0] for row in header if row.split()[1:] == ["atoms"]), "")
    check_listed(len(rows), checked_count(count))
    if lines[-1].lstrip() == rows[-1] and len(rows[-1].split()) == 5:
        check_last_number([word for row in rows for word in row.split()[2:]])
    rows, style = _as_atomic(rows, style or _style_of(rows)), "atomic"
    labels = [_bare(row) for row in sections.get("Atom Type Labels", [])]
    # Only what the geometry needs, so that no other section can spoil it.
    tidy = ["", *header, "Atom Type Labels", "", *labels, "Atoms", "", *rows]
    atoms = read(io.StringIO("\n".join(tidy)), atom_style=style, read_image_flags=False)
    names = dict(row.split()[:2] for row in labels)
    masses = {row.split()[0]: row for row in sections.get("Masses", [])}
    kinds = [str(kind) for kind in atoms.arrays["type"]]
    if "0" in kinds:  # the atoms carry labels in place of types
        types = {name: kind for kind, name in names.items()}
        by_id = sorted((row.split() for row in rows), key=lambda words: int(words[0]))
        kinds = [types[words[1]] for words in by_id]
    symbols = {
        kind: _element(
            kind, names.get(kind, ""), masses.get(kind) or masses.get(names.get(kind, ""))
        )
        for kind in dict.fromkeys(kinds)
    }
    return crystal_from_symbols(
        atoms.cell[:], [symbols[kind] for kind in kinds], atoms.positions, cartesian=True
    )


def _bare(line: str) -> str:
    return line.partition("#")[0].strip()


def _sections(lines: list[str]) -> tuple[dict[str, list[str]], str]:
    """The rows of the header and of each section, and the atom style if it is noted."""
    sections: dict[str, list[str]] = {"": []}
    rows, style = sections[""], ""
    for line in lines[1:]:  # the first is a title
        bare = " ".join(_bare(line).split())
        if _SECTION.fullmatch(bare):
            if bare in sections:
                raise unreadable(f"'{excerpt(bare)}' comes twice. Give each crystal its own file.")
            rows = sections[bare] = []
            style = "".join(line.partition("#")[2].split()[:1]) if bare == "Atoms" else style
        elif bare:
            rows.append(line)
    return sections, style


def _as_atomic(rows: list[str], style: str) -> list[str]:
    """Each row as its id, type, x, y and z."""
    if (style := style.partition("/")[0]) not in _STYLES:
        raise unreadable(f"the atom style '{excerpt(style)}' is not known. Write it as atomic.")
    kind, x, _ = _STYLES[style]
    split = [row.split() for row in rows]
    if short := next((words for words in split if len(words) < x + 3), None):
        raise unreadable(f"'{excerpt(' '.join(short))}' is too short for the atom style {style}.")
    return [" ".join([words[0], words[kind], *words[x : x + 3]]) for words in split]


def _style_of(rows: list[str]) -> str:
    """Of the usual styles, by the number of columns, which three image flags may follow."""
    split = [row.split() for row in rows]
    width = len(split[0])
    has_flags = all(_WHOLE.fullmatch(word) for words in split for word in words[-3:])
    has_charges = any(not _WHOLE.fullmatch("".join(words[2:3])) for words in split)
    if width == 5 or (width == 8 and has_flags):
        return "atomic"
    if width == 7 or (width == 10 and has_flags):
        return "full"
    # Nine columns are as well a spin or a dipole in whole numbers.
    is_charge = width == 6 or (width == 9 and has_flags and all("." in w[5] for w in split))
    if is_charge and has_charges and (width == 6 or _are_images(split)):
        return "charge"
    fitting = [name for name, (*_, n) in _STYLES.items() if width in (n, n + 3)] or ["atomic"]
    raise unreadable(
        f"the atom style may be {' or '.join(fitting[:4])}. Name it: `Atoms # {fitting[0]}`."
    )


def _are_images(split: list[list[str]]) -> bool:
    """Not if, read as a spin's direction and size, the last four columns make sense too."""
    return any(float(words[8]) <= 0 or not any(map(float, words[5:8])) for words in split)


def _element(kind: str, label: str, mass_row: str | None) -> str:
    """By its name and its mass. A force field's `CA` is a carbon, and only the mass shows that."""
    from ase.data import atomic_masses

    noted = "".join((mass_row or "").partition("#")[2].split()[:1])
    name = label or noted
    if mass_row is None:
        if name in NUMBERS:
            return name
        problem = f"atom type {excerpt(kind)} has no mass and no element"
    else:
        mass = float(mass_row.split()[1])
        gaps = np.abs(atomic_masses[1:] - mass)
        named = symbol_in(name[:40]) if name else None
        if named and gaps[NUMBERS[named] - 1] < _NAMED_TOLERANCE:
            return named
        fitting = [SYMBOLS[at + 1] for at in np.flatnonzero(gaps < _MASS_TOLERANCE)]
        fitting = ["Bi"] if fitting == ["Bi", "Po"] else fitting  # polonium has no stable isotope
        # A mass of 1 is the stand-in of reduced units, and a name may contradict a mass.
        if len(fitting) == 1 and mass != 1 and (name not in NUMBERS):
            return fitting[0]
        problem = f"the mass {mass:g} of atom type {excerpt(name or kind)} tells no element"
    raise CrystalError(
        Reason.UNKNOWN_ELEMENT, f"{problem}. List it under Masses, as in `1 28.085 # Si`."
    )
