"""XCrySDen's XSF, through ASE. Of an animation the last step is read, and grids are left unread."""

import io
from collections.abc import Sequence
from functools import partial
from itertools import takewhile

from matformer.crystal.crystals import Crystal, crystal_from_structure
from matformer.crystal.elements import NUMBERS
from storage.readers.calculations.geometry import (
    Last,
    Text,
    bounded,
    check_listed,
    checked_count,
    no_cell,
    vectors,
)
from storage.readers.found import unreadable
from storage.readers.limits import MAX_STRUCTURE_LINES, structure_too_large
from storage.readers.structures.species import element_of
from storage.readers.text import check_last_number, plain

_KEYWORDS = ("PRIM", "CONV", "ATOMS", "CRYSTAL", "SLAB", "POLYMER", "MOLECULE", "ANIM", "END")


def last_in_xsf(text: Text) -> Last:
    sections: dict[str, list[str]] = {}
    rows: list[str] = []
    line = ""
    for line in takewhile(lambda line: "BEGIN_BLOCK" not in line.upper(), text):
        row = plain(line).partition("#")[0].strip()
        if row.upper().startswith(_KEYWORDS):
            rows = sections[row[:9].split()[0].upper()] = []
        elif row:
            rows.append(row[:1000])
            if len(rows) > MAX_STRUCTURE_LINES:
                raise structure_too_large()
    is_unended = bool(line) and not line[-1].isspace()
    return Last(partial(_crystal, sections, is_unended))


def _crystal(sections: dict[str, list[str]], is_unended: bool) -> Crystal:
    from ase.io.xsf import read_xsf

    if "PRIMVEC" not in sections or "MOLECULE" in sections:
        raise no_cell()
    if not sections.get("PRIMCOORD"):
        raise unreadable("no atoms are listed under PRIMCOORD. Is the file cut short?")
    count, *rows = bounded(sections["PRIMCOORD"])
    check_listed(len(rows), checked_count(count.split()[0]))
    if is_unended and len(rows[-1].split()) == 4:
        check_last_number([word for row in rows for word in row.split()[1:4]])
    if len(cell := vectors(sections["PRIMVEC"])) != 3:
        raise no_cell()
    names = (row.split()[0] for row in rows)
    numbers = [name if name.isdigit() else NUMBERS[element_of(name)] for name in names]
    atoms = ([number, *place] for number, place in zip(numbers, vectors(rows, 1), strict=True))
    parts: list[Sequence[object]]
    parts = [["CRYSTAL"], ["PRIMVEC"], *cell, ["PRIMCOORD"], [len(rows), 1], *atoms]
    tidy = "".join(" ".join(map(str, part)) + "\n" for part in parts)
    return crystal_from_structure(read_xsf(io.StringIO(tidy)))
