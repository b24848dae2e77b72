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
    style = style or _style_of(rows)
    labels = [_bare(row) for row in sections.get("Atom Type Labels", [])]
    # Only what the geometry needs, so that no other section can spoil it.
    tidy = ["", *header, "Atom Type Labels", "", *labels, "Atoms", "", *rows]
    atoms = read(io.StringIO("\n".join(tidy)), atom_style=style, read_image_flags=False)
    names = dict(row.split()[:2] for row in labels)
    masses = {row.split()[0]: row for row in sections.get("Masses", [])}
    kinds = [str(kind) for kind in atoms.arrays["type"]]
    if "0" in kinds:  # the atoms carry labels in place of types
        types = {name: kind for kind, name in names.items()}
        column = 1 if style.startswith(("atomic", "charge")) else 2
        by_id = sorted((row.split() for row in rows), key=lambda words: int(words[0]))
        kinds = [types[words[column]] for words in by_id]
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


def _style_of(rows: list[str]) -> str:
    width = len(rows[0].split())
    if width not in (6, 9):
        return "atomic" if width in (5, 8) else "full"
    if any("." in row.split()[2] for row in rows):
        return "charge"
    raise unreadable("the atom style may be charge or molecular. Name it: `Atoms # charge`.")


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
        # A mass of 1 is the stand-in of reduced units, and a name may contradict a mass.
        if len(fitting) == 1 and mass != 1 and (name not in NUMBERS):
            return fitting[0]
        problem = f"the mass {mass:g} of atom type {excerpt(name or kind)} tells no element"
    raise CrystalError(
        Reason.UNKNOWN_ELEMENT, f"{problem}. List it under Masses, as in `1 28.085 # Si`."
    )
