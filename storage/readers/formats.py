"""Which format a file is in. Its content decides, and its name helps."""

import re
from collections.abc import Iterator
from itertools import islice

from matformer.crystal.crystals import Crystal
from matformer.errors import CrystalError
from storage.readers.calculations.codes import (
    FORMATS,
    calculation_format,
    find_in_calculation,
    format_by_name,
)
from storage.readers.found import Found, NoStructures, fault_at, unreadable
from storage.readers.inputs import Input
from storage.readers.limits import MAX_STRUCTURE_BYTES, structure_too_large
from storage.readers.notes import tell_once
from storage.readers.structures.json_files import (
    Reread,
    find_in_json,
    find_in_json_lines,
    looks_like_json_lines,
)
from storage.readers.structures.text_formats import FINDERS, only_crystal, text_format
from storage.readers.text import decode, split_lines

HEAD_BYTES = 2**16
TEXT_KINDS = (*FINDERS, *FORMATS, "json", "jsonl")
TABLE_KINDS = ("csv", "workbook", "parquet")

_SUFFIXES = {
    "cif": ("cif", "mcif"),
    "poscar": ("vasp", "poscar", "contcar"),
    "xyz": ("xyz", "extxyz"),
    "res": ("res",),
    "json": ("json", "mson"),
    "jsonl": ("jsonl", "ndjson"),
    "csv": ("csv", "tsv", "tab"),
    "workbook": ("xlsx", "xlsm", "xls", "ods"),
    "parquet": ("parquet", "pq"),
    "zip": ("zip",),
    "tar": ("tar", "tgz", "tbz2", "txz"),
    "traj": ("traj",),
    "pickle": ("pt", "pth", "ckpt", "pkl", "pickle", "joblib"),
    "other": ("md", "rst", "py", "sh", "ipynb", "png", "jpg", "pdf", "log", "html", "partial"),
}
_KIND_OF_SUFFIX = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes}
_MAGIC = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"SQLite format 3\0": "db",
    b"- of Ulm": "traj",
    b"AFFormat": "traj",
}
_ANY_MAGIC = re.compile(b"|".join(map(re.escape, _MAGIC)))
_TORCH_MEMBER = re.compile(rb"[^/]{1,200}/data\.pkl")
_PICKLE = "a Python pickle, which can run code when it is opened. Export its structures as CIF."
# These VASP outputs begin with a copy of the structure, and so would pass for one.
_VASP_OUTPUT = re.compile(r"chg|chgcar|locpot|elfcar|parchg|aeccar\d|xdatcar")
_STRUCTURE_KEYS = re.compile(
    r'"(?:sites|lattice|lattice_mat|lattice_vectors|positions)"|_cell_length_a'
)


def kind_by_name(file: Input) -> str | None:
    name = file.plain_name
    stem, _, suffix = name.rpartition(".")
    if stem and suffix in _KIND_OF_SUFFIX and not (suffix == "pt" and stem.endswith("car")):
        return _KIND_OF_SUFFIX[suffix]
    if name.startswith(("poscar", "contcar")) or name.endswith(("poscar", "contcar")):
        return "poscar"
    if kind := format_by_name(name):
        return kind
    return "other" if _VASP_OUTPUT.fullmatch(name.partition(".")[0]) else None


def kind_of(file: Input, head: bytes) -> str:
    """Raises `NoStructures` for a file that neither is nor claims to be in a known format."""
    claimed = kind_by_name(file)
    if claimed == "other" and not file.is_named:
        raise _unknown_format()
    kind = _binary_kind(head, claimed)
    is_pickle = claimed == "pickle" and (kind == "zip" or head.startswith(b"\x80"))
    if is_pickle or (kind == "zip" and _TORCH_MEMBER.match(head, 30)):
        if not file.is_named:
            tell_once(file.name, f"not read, nor is any file like it: {_PICKLE}")
        raise NoStructures(_PICKLE)
    if kind:
        return kind
    claimed = None if claimed == "pickle" else claimed  # as for platinum's POSCAR in fcc.pt
    text = decode(head[:HEAD_BYTES]).lstrip()
    is_text = "\0" not in text or text.count("\0") <= len(text) / 100
    if is_text and text:
        if claimed == "csv" and not text.startswith("<!"):
            return "csv"
        if kind := _text_kind(text, claimed):
            return kind
        if not text.startswith(("<", "version https://git-lfs")):
            if claimed in TEXT_KINDS:
                return claimed
            if file.is_named and claimed in (None, "other", "workbook"):
                return "csv"
    if not is_text and (kind := calculation_format(text.partition("\0")[0])):
        return kind  # its reader tells of the damage
    if not file.is_named and claimed is None:
        raise _unknown_format()
    raise _not_as_named(file, head, text, claimed)


def find_in_text(kind: str, chunks: Iterator[str], again: Reread | None = None) -> Iterator[Found]:
    if kind == "json":
        return find_in_json(chunks, again)
    if kind in FORMATS:
        return find_in_calculation(kind, chunks)
    return find_in_json_lines(split_lines(chunks)) if kind == "jsonl" else FINDERS[kind](chunks)


def read_one(file: Input) -> Crystal:
    """The crystal in a file that a table's row names."""
    try:
        kind = kind_of(file, file.start(HEAD_BYTES))
        if kind not in TEXT_KINDS:
            raise _unknown_format()
        found = list(islice(find_in_text(kind, file.text()), 2))
        for each in found:
            tell_once(file.name, each.note)
        return only_crystal(found)
    except CrystalError as fault:
        raise fault_at(file.name, fault) from None


def _binary_kind(head: bytes, claimed: str | None) -> str | None:
    if head[257:262] == b"ustar" and b"\0" in head[:257]:
        return "tar"
    kind = _MAGIC[magic[0]] if (magic := _ANY_MAGIC.match(head)) else None
    if kind == "zip":
        is_office = head[30:].startswith((b"[Content_Types]", b"_rels/", b"docProps/", b"xl/"))
        if claimed == "workbook" or (is_office and b"xl/" in head):
            return "workbook"
    return "workbook" if head.startswith(b"\xd0\xcf\x11\xe0") and claimed == "workbook" else kind


def _text_kind(text: str, claimed: str | None) -> str | None:
    if kind := text_format(text):
        return kind
    if text[0] in "{[" and (claimed in ("json", "jsonl") or _STRUCTURE_KEYS.search(text)):
        is_lines = looks_like_json_lines(text) or (claimed == "jsonl" and text[:2] == '{"')
        return "jsonl" if is_lines else "json"
    return calculation_format(text)


def _unknown_format() -> NoStructures:
    return NoStructures(
        "not a structure file. Give CIF, POSCAR, extended XYZ, JSON, a DFT run or a table."
    )


def _not_as_named(file: Input, head: bytes, text: str, claimed: str | None) -> CrystalError:
    if not text and len(head) < HEAD_BYTES:
        return unreadable("the file is empty. Copy or download it again.")
    if text.startswith("version https://git-lfs"):
        return unreadable("a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    if re.search(r"(?i)<(?:!doctype html|html|head|body)", text[:2000]):
        return unreadable("a web page, not a structure. Download the raw file.")
    if claimed in TEXT_KINDS and len(file.start(MAX_STRUCTURE_BYTES + 1)) > MAX_STRUCTURE_BYTES:
        return structure_too_large()
    if claimed in (None, "other"):
        return _unknown_format()
    return unreadable("the content is not in the format that the name says. Copy it again.")
