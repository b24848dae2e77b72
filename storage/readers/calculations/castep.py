"""CASTEP's `.cell`, `.castep` and `.geom` files.

ASE's reader of `.cell` looks for the program itself, and that of `.castep` needs a finished run.
"""

import re
from functools import partial

import numpy as np

from matformer.crystal.crystals import Crystal, constrained, crystal_from_symbols
from matformer.crystal.elements import SYMBOLS
from matformer.errors import CrystalError, Reason
from storage.readers.calculations.arithmetic import evaluated
from storage.readers.calculations.geometry import (
    BOHR,
    Last,
    Text,
    bounded,
    check_listed,
    checked_count,
    elements,
    following,
    no_cell,
    until,
    vectors,
)
from storage.readers.found import unreadable
from storage.readers.structures.symmetry import lattice_of
from storage.readers.text import excerpt

_UNITS = {"ang": 1.0, "bohr": BOHR, "a0": BOHR, "nm": 10.0, "pm": 0.01, "cm": 1e8, "m": 1e10}
_BLOCK = re.compile(
    r"(?i)%\s*block\s+((?:lattice|positions)_(?:cart|abc|frac|abs)|ionic_constraints)$"
)
_END_BLOCK = re.compile(r"(?i)%\s*end\s*block")
_STEP_END = re.compile("Total time|Final Enthalpy|finished iteration")
_ALL_FIXED = re.compile(r"(?i)\s*fix_all_ions[\s:=]+t")
_BY_NUMBER = {str(number): symbol for number, symbol in enumerate(SYMBOLS) if number}


def read_castep_cell(text: Text) -> Last:
    return Last(partial(_from_cell, text.all()))


def _from_cell(text: list[str]) -> Crystal:
    lines = filter(None, (re.split("[#!;]", line)[0].strip() for line in text))
    blocks: dict[str, list[str]] = {}
    for line in lines:
        if start := _BLOCK.match(line):
            name, rows = start[1].upper(), until(lines, _END_BLOCK.match)
            if rows == [] and name == "IONIC_CONSTRAINTS":
                continue
            if not rows:
                raise unreadable(f"the block {name} is empty or has no end. Is the file cut short?")
            if any(other[:7] == name[:7] for other in blocks):
                raise unreadable(f"{name} repeats another block. Give each crystal its own file.")
            blocks[name] = rows
    if "LATTICE_CART" in blocks:
        unit, rows = _with_unit(blocks["LATTICE_CART"])
        cell = unit * np.array(_worked_out(rows))
    elif "LATTICE_ABC" in blocks:
        unit, rows = _with_unit(blocks["LATTICE_ABC"])
        lengths, angles = _worked_out(rows)
        cell = unit * lattice_of([*lengths, *angles])
    else:
        raise no_cell()
    is_cartesian = "POSITIONS_ABS" in blocks
    sites = blocks.get("POSITIONS_ABS") or blocks.get("POSITIONS_FRAC")
    if not sites:
        raise unreadable("no POSITIONS_FRAC or POSITIONS_ABS block. Is the file cut short?")
    unit, rows = _with_unit(sites) if is_cartesian else (1.0, sites)
    checked_count(len(rows))
    if any("mixture" in row.lower() for row in rows):
        raise _mixture()
    labels = [row.split()[0] for row in rows]
    symbols = elements(_BY_NUMBER.get(label.partition(":")[0], label) for label in labels)
    coords = unit * np.array(_worked_out(rows, 1))
    crystal = crystal_from_symbols(cell, symbols, coords, cartesian=is_cartesian)
    free = np.full((len(rows), 3), not any(map(_ALL_FIXED.match, text)))
    for words in map(str.split, blocks.get("IONIC_CONSTRAINTS", [])):
        alike = [at for at, label in enumerate(labels) if label.lower() == words[1].lower()]
        free[alike[int(words[2]) - 1]] &= np.equal(_worked_out([" ".join(words)], 3)[0], 0)
    return constrained(crystal, free, cartesian=True)


def _worked_out(rows: list[str], first: int = 0) -> list[list[float]]:
    return vectors([evaluated(row, first) for row in rows], first, may_touch=False)


def _with_unit(rows: list[str]) -> tuple[float, list[str]]:
    if len(rows[0].split()) > 1:
        return 1.0, rows
    return _unit(rows[0]), rows[1:]


def _unit(name: str) -> float:
    if name.lower() not in _UNITS:
        raise unreadable(f"'{excerpt(name)}' is not a unit of length. Give ang or bohr.")
    return _UNITS[name.lower()]


def _mixture() -> CrystalError:
    return CrystalError(Reason.DISORDERED, "a site is a mixture. Give an ordered approximant.")


def last_in_castep_output(text: Text) -> Last:
    last = Last(is_finished=False)
    lines = text.whole()
    cell, unit, n_atoms = None, "", 0
    sites: list[str] = []
    for line in lines:
        if "Real Lattice(" in line:
            unit = line.partition("(")[2].partition(")")[0]
            cell = following(lines, 3)
        elif "Total number of ions in cell" in line:
            n_atoms = checked_count(line.partition("=")[2])
        elif "Mixture" in line and "Fractional coord" in line:
            raise _mixture()
        elif "Fractional coordinates of atoms" in line and cell:
            if sites := (until(lines, lambda row: "xxxx" in row) or [])[2:]:
                last = Last(partial(_from_output, cell, unit, sites, n_atoms), is_finished=False)
        elif cell and sites and _STEP_END.search(line):
            # Where symmetry holds every ion, a step has a cell and no positions.
            last = Last(partial(_from_output, cell, unit, sites, n_atoms), "Total time" in line)
    return last


def _from_output(cell: list[str], unit: str, rows: list[str], n_atoms: int) -> Crystal:
    check_listed(len(rows), n_atoms)
    lattice = _unit("ang" if unit == "A" else unit) * np.array(vectors(cell))
    return crystal_from_symbols(lattice, elements(row.split()[1] for row in rows), vectors(rows, 3))


def last_in_castep_geom(text: Text) -> Last:
    """Also of `.md`. A step is whole once anything follows its positions."""
    last = Last()
    lines = text.whole()
    for line in lines:
        if line.rstrip().endswith("<-- h"):
            cell = [line, *(following(lines, 2) or [])]
            first = next((row for row in lines if "<-- R" in row), None)
            rows = until(lines, lambda row: "<-- R" not in row)
            if first is None or rows is None:
                last.is_finished = False
            else:
                last.parse = partial(_from_step, cell, bounded([first, *rows]))
    return last


def _from_step(cell: list[str], rows: list[str]) -> Crystal:
    checked_count(len(rows))
    lattice, positions = BOHR * np.array(vectors(cell)), BOHR * np.array(vectors(rows, 2))
    symbols = elements(row.split()[0] for row in rows)
    return crystal_from_symbols(lattice, symbols, positions, cartesian=True)
