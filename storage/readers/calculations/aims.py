"""FHI-aims' `geometry.in` and output. ASE is giving up its readers of them."""

import re
from functools import partial

import numpy as np

from matformer.crystal.crystals import Crystal, constrained, crystal_from_symbols
from storage.readers.calculations.geometry import (
    Last,
    Text,
    checked_count,
    elements,
    no_cell,
    until,
    vectors,
)
from storage.readers.found import unreadable
from storage.readers.text import excerpt

_STEP = re.compile(r"\s*(?:Updated atomic structure|Final atomic structure|Atomic structure \()")
_INPUT_VECTOR = re.compile(r"\s*\|((?:\s+[-\d.]+){3})\s*$")
_INPUT_ATOM = re.compile(r"\s*\|\s*\d+: Species (\S+)(.*)")


def read_aims_geometry(text: Text) -> Last:
    return Last(partial(_crystal, text.all(), []))


def _crystal(lines: list[str], first: list[str]) -> Crystal:
    """A step that has no cell of its own has that of the `first` geometry."""
    cell, atoms = _rows(lines, "lattice_vector"), _rows(lines, "atom", "atom_frac")
    cell = cell or _rows(first, "lattice_vector")
    if len(cell) > 3:
        raise unreadable(f"{len(cell)} lattice vectors. Give each crystal its own file.")
    if len(cell) < 3:
        raise no_cell()
    if not atoms:
        raise unreadable("no atoms are listed. Is the file cut short?")
    checked_count(len(atoms))
    for row in atoms:
        if len(row.split()) < 5:
            raise unreadable(f"'{excerpt(row)}' needs three numbers and a species. Correct it.")
    lattice, coords = np.array(vectors(cell, 1)), np.array(vectors(atoms, 1))
    is_fractional = [row.lower().startswith("atom_frac") for row in atoms]
    coords[is_fractional] = coords[is_fractional] @ lattice
    symbols = elements(row.split()[4] for row in atoms)
    crystal = crystal_from_symbols(lattice, symbols, coords, cartesian=True)
    return constrained(crystal, _free(lines), cartesian=True)


def _free(lines: list[str]) -> list[list[bool]]:
    """A constraint follows its atom, or its lattice vector."""
    free: list[list[bool]] = []
    flags = [True] * 3
    for row in _rows(lines, "atom", "atom_frac", "lattice_vector", "constrain_relaxation"):
        keyword, *words = row.lower().split()
        if keyword == "constrain_relaxation":
            flags[:] = [
                f and not {a, ".true."} & {*words} for f, a in zip(flags, "xyz", strict=True)
            ]
        else:
            flags = [True] * 3
            free += [flags] * keyword.startswith("atom")
    return free


def _rows(lines: list[str], *keywords: str) -> list[str]:
    rows = (line.partition("#")[0].strip() for line in lines)
    return [row for row in rows if row and row.split(None, 1)[0].lower() in keywords]


def last_in_aims_output(text: Text) -> Last:
    last = Last(is_finished=False)
    lines = text.whole()
    first: list[str] = []
    for line in lines:
        if "Input geometry:" in line:
            if rows := until(lines, lambda row: "|" not in row):
                first = [_as_input(row) for row in rows]
                last.parse = partial(_crystal, first, [])
        elif "tomic structure" in line and _STEP.match(line):
            if rows := until(lines, lambda row: "-----" in row or "Fractional coord" in row):
                last.parse = partial(_crystal, rows, first)
        elif "Have a nice day" in line:
            last.is_finished = True
    return last


def _as_input(row: str) -> str:
    if atom := _INPUT_ATOM.match(row):
        return f"atom {atom[2]} {atom[1]}"
    vector = _INPUT_VECTOR.match(row)
    return f"lattice_vector {vector[1]}" if vector else ""
