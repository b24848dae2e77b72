"""The last geometry of `vasprun.xml` and `OUTCAR`.

ASE and pymatgen hold every step and eigenvalue in memory, and need a step that has ended.
"""

import re
from functools import partial
from xml.etree import ElementTree

from matformer.crystal.crystals import Crystal, crystal_from_symbols
from storage.readers.calculations.geometry import (
    Last,
    Text,
    check_listed,
    checked_count,
    following,
    until,
    vectors,
)
from storage.readers.found import unreadable
from storage.readers.structures.species import element_of, unknown_element

_CLIPPED = {"X": "Xe", "r": "Zr"}  # as some versions write them
_PSEUDO_HYDROGEN = re.compile(r"\bH1?\.\d+")


def last_in_vasprun(text: Text) -> Last:
    last = Last(is_finished=False)
    lines = iter(text)
    atoms = None
    for line in lines:
        if "<atominfo" in line:
            atoms = until(lines, lambda row: "</atominfo>" in row)
        elif "<structure" in line and "primitive" not in line and atoms:
            if rows := until(lines, lambda row: "</structure>" in row):
                last.parse = partial(_from_xml, atoms, rows)
        elif "</modeling>" in line:
            last.is_finished = True
    return last


def _from_xml(atoms: list[str], structure: list[str]) -> Crystal:
    info, tree = (ElementTree.fromstring(f"<a>{''.join(rows)}</a>") for rows in (atoms, structure))
    for cell in info.iterfind("array[@name='atomtypes']/set/rc/c"):
        _refuse_pseudo_hydrogen(cell.text or "")
    rows = info.iterfind("array[@name='atoms']/set/rc")
    names = [row.findtext("c", "").strip() for row in rows]
    basis, positions = (
        vectors([row.text or "" for row in tree.iterfind(f".//varray[@name='{name}']/v")])
        for name in ("basis", "positions")
    )
    check_listed(len(positions), checked_count(len(names)))
    return crystal_from_symbols(basis, [element_of(_CLIPPED.get(n, n)) for n in names], positions)


def last_in_outcar(text: Text) -> Last:
    last = Last(is_finished=False)
    lines = text.whole()
    potentials: list[str] = []
    counts: list[int] = []
    cell = None
    for line in lines:
        if "POTCAR:" in line and not counts and len(potentials) < 1000:
            potentials.append(line.partition(":")[2].strip())
        elif "ions per type" in line:
            counts = [checked_count(word) for word in line.partition("=")[2].split()]
            checked_count(sum(counts))
            cell = None  # those before are of the primitive cell
        elif "direct lattice vectors" in line:
            cell = following(lines, 3)
        elif "General timing" in line:
            last.is_finished = True
        elif cell and counts and ("TOTAL-FORCE" in line or "ions in fractional coord" in line):
            is_step = "TOTAL-FORCE" in line  # Cartesian, and under a rule
            if is_step and "POSITION" not in line:
                continue
            if rows := following(lines, sum(counts) + is_step):
                last.parse = partial(_from_rows, potentials, counts, cell, rows[is_step:], is_step)
                last.is_finished = False
    return last


def _from_rows(
    potentials: list[str], counts: list[int], cell: list[str], rows: list[str], is_cartesian: bool
) -> Crystal:
    if len(potentials) not in (len(counts), 2 * len(counts)):  # they are listed twice
        raise unreadable("the potentials do not match the kinds of ion. Give the CONTCAR.")
    symbols = []
    for potential, count in zip(potentials, counts, strict=False):
        _refuse_pseudo_hydrogen(potential)
        words = potential.split()
        symbols += [
            element_of(words[len(words) > 1 and words[0].startswith(("PAW", "US"))])
        ] * count
    return crystal_from_symbols(vectors(cell), symbols, vectors(rows), cartesian=is_cartesian)


def _refuse_pseudo_hydrogen(potential: str) -> None:
    if found := _PSEUDO_HYDROGEN.search(potential):
        raise unknown_element(found[0])
