"""The input and the output of Quantum ESPRESSO's `pw.x`, through ASE's parsers of their parts."""

import re
from functools import partial
from itertools import takewhile
from typing import Any

from matformer.crystal.crystals import Crystal, constrained, crystal_from_symbols
from storage.readers.calculations.arithmetic import evaluated
from storage.readers.calculations.bravais import bravais_cell
from storage.readers.calculations.geometry import (
    BOHR,
    Last,
    Text,
    check_listed,
    checked_count,
    elements,
    following,
    no_cell,
    vectors,
)
from storage.readers.found import unreadable
from storage.readers.text import check_last_number, to_float

_CARD = re.compile(
    r"(?i)(?:atomic_|cell_param|k_points|additional_k|constraints|occupations|hubbard|solvents"
    r"|eof\b|end\b)"
)
_QUOTED_OR_COMMENT = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""")
_NAMELIST = re.compile(r"(?ims)^[ \t]*&(?!end)(\w+)(.*?)(?:/|[&$]end\b|(?=^[ \t]*&)|\Z)")
_ASSIGNMENT = re.compile(r"(?i)\b([a-z]\w*+)\s*+(?:\(\s*(\d+)[\s\d,:]*+\))?\s*+=")
_SITE_LABEL = re.compile(r"\s*\d+\s+(\S+)")


def read_espresso_input(text: Text) -> Last:
    return Last(partial(_from_input, text.all()))


def _from_input(lines: list[str]) -> Crystal:
    text = _QUOTED_OR_COMMENT.sub("", "\n".join(lines))
    system = _numbers({name.lower(): body for name, body in _NAMELIST.findall(text)}.get("system"))
    cards = [line.strip() for line in _NAMELIST.sub("", text).split("\n") if line.strip()]
    cards = [line.upper() if _CARD.match(line) else line for line in cards]
    heads = [at for at, line in enumerate(cards) if line.startswith("ATOMIC_POSITIONS")]
    if len(heads) != 1:
        raise unreadable(f"{len(heads)} ATOMIC_POSITIONS cards. Give each input exactly one.")
    head = cards[heads[0]]
    if system.get("space_group") or "CRYSTAL_SG" in head:
        raise unreadable("the atoms are given by a space group. Give the output, which lists all.")
    if missing := [key for key in ("ibrav", "nat") if key not in system]:
        raise unreadable(f"&SYSTEM has no {missing[0]}. Add it.")
    rows = list(takewhile(lambda row: not _CARD.match(row), cards[heads[0] + 1 :]))
    check_listed(len(rows), checked_count(system["nat"]))
    if lines[-1].strip() == rows[-1] == lines[-1].lstrip() and len(rows[-1].split()) == 4:
        check_last_number([word for row in rows for word in row.split()[1:4]])
    cell, alat = _input_cell(system, cards)
    rows = [evaluated(row, 1) for row in rows]
    vectors(rows, 1, may_touch=False)
    free = [[flag != "0" for flag in (*row.split()[4:], "", "", "")[:3]] for row in rows]
    return constrained(_crystal(cell, [head, *rows], alat), free, cartesian=True)


def _numbers(namelist: str | None) -> dict[str, Any]:
    """ASE's parser needs commas between assignments, and a slash at the end."""
    _, *parts = _ASSIGNMENT.split(namelist or "")
    found: dict[str, Any] = {}
    for name, index, given in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        for at, word in enumerate(given.replace(",", " ").split(), int(index or 1)):
            key = f"{name}({at})" if index or name.lower() == "celldm" else name
            if (number := to_float(word)) is not None:
                found.setdefault(key.lower(), int(number) if number.is_integer() else number)
    return found


def _input_cell(system: dict[str, Any], cards: list[str]) -> tuple[Any, float]:
    """The cell and the unit `alat`, in Å."""
    from ase.io.espresso import get_cell_parameters

    alat = BOHR * system.get("celldm(1)", 0) or system.get("a")
    if ibrav := system["ibrav"]:
        if not alat:
            raise unreadable(f"ibrav = {ibrav} needs celldm(1) or A. Add it.")
        celldm = [system.get(f"celldm({n})", 0) for n in range(2, 7)]
        if "a" in system:
            cosines = ("cosbc", "cosac", "cosab") if ibrav == 14 else ("cosab", "cosac", "")
            celldm = [system.get(k, 0) / alat for k in "bc"] + [system.get(k, 0) for k in cosines]
        return alat * bravais_cell(ibrav, celldm), alat
    has_unit = any(re.match("CELL_PARAMETERS.*(BOHR|ANGSTROM)", line) for line in cards)
    cell, _ = get_cell_parameters(cards, alat=None if has_unit else alat)
    if cell is None:
        raise no_cell()
    return cell, alat or float(cell[0] @ cell[0]) ** 0.5


def _crystal(cell: Any, card: list[str], alat: float) -> Crystal:
    from ase.io.espresso import get_atomic_positions

    places = zip(card[1:], vectors(card[1:], 1), strict=True)
    rows = [" ".join([row.split()[0], *map(repr, place)]) for row, place in places]
    sites = get_atomic_positions([card[0], *rows], len(rows), cell, alat)
    symbols = elements(site[0] for site in sites)
    return crystal_from_symbols(cell, symbols, [site[1] for site in sites], cartesian=True)


def last_in_espresso_output(text: Text) -> Last:
    last = Last(is_finished=False)
    lines = text.whole()
    start: dict[str, list[str]] = {}  # the summary that opens a run
    cell: list[str] = []
    n_atoms = 0
    for line in lines:
        if "number of atoms/cell" in line:
            n_atoms = checked_count(line.partition("=")[2])
            start, cell = {"count": [line]}, []
        elif "celldm(1)" in line:
            start = start | {"alat": [line.replace("=", "= ")]}
        elif "crystal axes:" in line:
            start = start | {"axes": [line, *(following(lines, 3) or [])]}
        elif "positions (alat units)" in line and n_atoms:
            if rows := following(lines, n_atoms):
                start = start | {"sites": [line, *rows]}
                last = Last(partial(_from_output, start, [], []), is_finished=False)
        elif line.lstrip().startswith("CELL_PARAMETERS"):
            cell = [line, *(following(lines, 3) or [])]
        elif line.lstrip().startswith("ATOMIC_POSITIONS") and "sites" in start:
            if rows := following(lines, n_atoms):
                last = Last(partial(_from_output, start, cell, [line, *rows]), is_finished=False)
        elif "JOB DONE" in line:
            last.is_finished = True
    return last


def _from_output(start: dict[str, list[str]], cell: list[str], card: list[str]) -> Crystal:
    from ase.io.espresso import get_cell_parameters, parse_pwo_start

    first = parse_pwo_start([line for part in start.values() for line in part])
    if not card:
        symbols = elements(_SITE_LABEL.findall(row)[0] for row in start["sites"][1:])
        return crystal_from_symbols(first["cell"], symbols, first["positions"], cartesian=True)
    lattice = first["cell"]
    if cell:
        unit = first["alat"] if "alat" in cell[0].lower() else None
        lattice, _ = get_cell_parameters([cell[0].replace("=", "= "), *cell[1:]], alat=unit)
    return _crystal(lattice, card, first["alat"])
