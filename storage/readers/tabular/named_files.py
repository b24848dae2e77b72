"""Finding the file that a table's cell names."""

import os
import unicodedata
from bisect import bisect_left
from collections.abc import Iterator
from pathlib import Path

from storage.readers.inputs import COMPRESSION_SUFFIXES

_SUFFIXES = ("", ".cif", ".vasp", ".poscar", ".json", ".xyz", ".extxyz", ".res")
_SUBFOLDERS = ("", "cif/", "cifs/", "structures/")


def folded(name: str) -> str:
    """A name as Windows and macOS compare it, where the table may have been made."""
    return unicodedata.normalize("NFC", name).casefold()


def spellings(cell: str) -> Iterator[str]:
    """Where a cell's file may be, the likeliest first. CGCNN's tables leave out `.cif`."""
    name = _name_in(cell)
    for subfolder in _SUBFOLDERS:
        for packing in ("", *COMPRESSION_SUFFIXES):
            for suffix in _SUFFIXES:
                yield f"{subfolder}{name}{suffix}{packing}"


def _name_in(cell: str) -> str:
    return cell.strip().replace("\\", "/")


class FileFinder:
    """Looks names up beside a table, listing each folder once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._listings: dict[str, dict[str, list[str]]] = {}
        self._sorted: dict[str, list[str]] = {}

    def find(self, cell: str) -> Path | None:
        if not cell.strip() or len(cell) > 1024 or "\n" in cell.strip() or "\0" in cell:
            return None
        if not any(self._may_hold(subfolder + _name_in(cell)) for subfolder in _SUBFOLDERS):
            return None  # as for nearly every cell of a table that names no files
        for spelling in spellings(cell):
            parent, slash, name = spelling.rpartition("/")
            alike = self._listing(parent + slash).get(folded(name), [])
            if name in alike or len(alike) == 1:  # Co.cif and CO.cif may both be there
                return self._folder / (parent + slash) / (name if name in alike else alike[0])
        return None

    def _may_hold(self, start: str) -> bool:
        """Whether the name of any file begins so."""
        parent, slash, name = start.rpartition("/")
        if (folder := parent + slash) not in self._sorted:
            self._sorted[folder] = sorted(self._listing(folder))
        names, name = self._sorted[folder], folded(name)
        place = bisect_left(names, name)
        return place < len(names) and names[place].startswith(name)

    def _listing(self, parent: str) -> dict[str, list[str]]:
        if parent not in self._listings:
            listing = self._listings[parent] = {}
            try:
                with os.scandir(self._folder / parent) as entries:
                    for entry in entries:
                        if entry.is_file():
                            listing.setdefault(folded(entry.name), []).append(entry.name)
            except (OSError, ValueError):
                pass  # the row is rejected for its missing file
        return self._listings[parent]
