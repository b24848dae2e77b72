"""The formats that hold only structures, as text: which one a text is in, and its crystals."""

import ast
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from matformer.crystal.crystals import Crystal
from storage.readers.found import Found, unreadable
from storage.readers.limits import MIB
from storage.readers.structures.cif import find_in_cif
from storage.readers.structures.documents import parse_document
from storage.readers.structures.json_stream import load_json
from storage.readers.structures.poscar import find_in_poscar, looks_like_poscar
from storage.readers.structures.res import find_in_res
from storage.readers.structures.xyz import find_in_xyz, looks_like_xyz
from storage.readers.text import excerpt, split_lines

# Each takes a text in pieces of any size.
FINDERS: dict[str, Callable[[Iterable[str]], Iterator[Found]]] = {
    "cif": find_in_cif,
    "poscar": lambda chunks: find_in_poscar(split_lines(chunks)),
    "xyz": lambda chunks: find_in_xyz(split_lines(chunks)),
    "res": lambda chunks: find_in_res(split_lines(chunks)),
}
_CIF_START = re.compile(r"(?i)(?:\s|#[^\n]*+)*+(?:data_[^\n,;\t]*+\s++[_#l]|_[a-z]|loop_|global_)")
_CIF_CELL = re.compile(r"(?im)^[ \t]*+_(?:cell[_.]length_a|atom_site[_.]fract_x)\s")
_RES_CELL = re.compile(r"(?im)^[ \t]*+CELL[ \t]++[\d.]++[ \t]++[\d.]")


def text_format(head: str) -> str | None:
    """The format that a text starts in, whatever its name."""
    if _CIF_START.match(head) and _CIF_CELL.search(head):
        return "cif"
    lines = head.split("\n", 40)[:40]
    if looks_like_poscar(lines):
        return "poscar"
    if _RES_CELL.search(head) and head.lstrip()[:4].upper() in ("TITL", "CELL", "REM "):
        return "res"
    if looks_like_xyz(lines):
        return "xyz"
    return "cif" if _CIF_START.match(head) and "data_" in head.lower() else None


def is_structure_text(cell: str) -> bool:
    if cell.startswith("{"):
        return any(key in cell for key in ("sites", "lattice", "positions"))
    return _cell_format(_with_line_ends(cell)) is not None


def parse_text(cell: str) -> Crystal:
    """The one crystal in a table's cell."""
    cell = cell.strip()
    if not cell:
        raise unreadable("the structure is missing. Fill it in, or remove the row.")
    if cell.startswith("{"):
        return _parse_dictionary(cell)
    text = _with_line_ends(cell)
    kind = _cell_format(text)
    if kind is None:
        raise unreadable(f"'{excerpt(cell)}' is not a structure. Give CIF, POSCAR or JSON text.")
    return only_crystal(FINDERS[kind]([text, "\n"]))


def only_crystal(found: Iterable[Found]) -> Crystal:
    first = list(islice(found, 2))
    if len(first) != 1:
        raise unreadable("a row takes one crystal, and this is several. Give each its own row.")
    return first[0].parse()


def _cell_format(text: str) -> str | None:
    if "\n" not in text:
        return None
    return text_format(text) or ("cif" if _CIF_CELL.search(text) else None)


def _with_line_ends(cell: str) -> str:
    """With plain line ends, whichever way a spreadsheet or an export escaped them."""
    if "\n" not in cell:
        cell = cell.replace("\\r\\n", "\n").replace("\\n", "\n")
    return cell.replace("_x000D_", "").replace("\r\n", "\n").replace("\r", "\n")


def _parse_dictionary(text: str) -> Crystal:
    """JSON, or the Python dictionary that pandas writes in its place."""
    if not text.lstrip("{ \n").startswith("'") or len(text) > 2 * MIB:
        return parse_document(load_json(text))
    try:
        document = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise unreadable("a broken dictionary. Write the structure as JSON.") from None
    return parse_document(document)
