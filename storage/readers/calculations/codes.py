"""Which code's file a text is, and how it is read."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from storage.readers.calculations import aims, castep, espresso, lammps, vasp, xsf
from storage.readers.calculations.geometry import DAMAGED, Last, Text
from storage.readers.found import Found, unreadable


class Format(NamedTuple):
    code: str  # as messages name it
    read: Callable[[Text], Last]
    marks: tuple[str, ...]  # patterns that all match the start of some line in a file's head
    name: str = ""  # a pattern of the file names that claim this format


# Outputs come first, since they may quote their inputs.
FORMATS = {
    "vasprun": Format("VASP", vasp.last_in_vasprun, ("<modeling>",), r"vasprun.*\.xml"),
    "outcar": Format("VASP", vasp.last_in_outcar, (r"vasp\.\d", "POTCAR:"), "outcar"),
    "espresso-out": Format(
        "Quantum ESPRESSO", espresso.last_in_espresso_output, ("Program PWSCF",), r".+\.pwo"
    ),
    "castep-out": Format(
        "CASTEP", castep.last_in_castep_output, (r"\|\s+CCC\s+AA\s+SSS",), r".+\.castep"
    ),
    "castep-geom": Format(
        "CASTEP", castep.last_in_castep_geom, (r"(?:\S++[ \t]++){3}<-- h",), r".+\.geom"
    ),
    "aims-out": Format(
        "FHI-aims", aims.last_in_aims_output, (r"Invoking FHI-aims|Reading geometry description",)
    ),
    "espresso-in": Format(
        "Quantum ESPRESSO", espresso.read_espresso_input, ("&system\\b",), r".+\.pwi"
    ),
    "castep-cell": Format(
        "CASTEP", castep.read_castep_cell, (r"%\s?block\s+(?:lattice|positions)_",), r".+\.cell"
    ),
    "aims-in": Format(
        "FHI-aims",
        aims.read_aims_geometry,
        (r"lattice_vector[ \t]++[-+.\d]|atom(?:_frac)?(?:[ \t]++[-+.\de]++){3}[ \t]++[a-z]",),
        r"geometry\.in(?:\.next_step)?",
    ),
    "xsf": Format("XSF", xsf.last_in_xsf, (r"PRIM(?:VEC|COORD)\b",), r".+\.a?xsf"),
    "lammps": Format(
        "LAMMPS data",
        lammps.read_lammps_data,
        (r"\d++[ \t]++atoms\b", r"(?:\S++[ \t]++){2,3}(?:xlo[ \t]++xhi|avec)\b"),
    ),
}
_OUTPUTS = ("vasprun", "outcar", "espresso-out", "castep-out", "castep-geom", "aims-out")
_MARKS = {
    kind: [re.compile(rf"(?im)^[ \t]*+(?:{mark})") for mark in each.marks]
    for kind, each in FORMATS.items()
}
_NAME = re.compile(
    "|".join(f"(?P<{k.replace('-', '_')}>{each.name})" for k, each in FORMATS.items() if each.name)
)


def calculation_format(head: str) -> str | None:
    return next((k for k, marks in _MARKS.items() if all(m.search(head) for m in marks)), None)


def format_by_name(name: str) -> str | None:
    """`name` is in lower case, without `.gz` and the like."""
    match = _NAME.fullmatch(name)
    return match.lastgroup.replace("_", "-") if match and match.lastgroup else None


def find_in_calculation(kind: str, chunks: Iterable[str]) -> Iterator[Found]:
    code, read, *_ = FORMATS[kind]
    last = read(text := Text(chunks))
    if text.is_damaged and (last.parse is None or kind not in _OUTPUTS):
        raise unreadable("it has NUL bytes, as a crash or a broken copy leaves. Copy it again.")
    found = last.found(code)
    yield found._replace(note=DAMAGED) if text.is_damaged and not last.is_finished else found
