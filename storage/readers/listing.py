"""The files that a file, folder or glob stands for."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from matformer.errors import CrystalError, MatformerError
from storage.readers.calculations.folders import role_of, superseded
from storage.readers.formats import HEAD_BYTES, TABLE_KINDS, kind_by_name, kind_of
from storage.readers.inputs import Input, plain_name_of
from storage.readers.tabular.layouts import is_id_prop
from storage.readers.tabular.tables import finder_beside, named_cells

_CLUTTER = re.compile(r"(?i)\.|~\$|__macosx$|__pycache__$|thumbs\.db$")
_WILDCARD = re.compile(r"[*?\[]")
_NAME_OF_ANY_RUN = re.compile(r"(?:pos|cont|xdat|out)car|vasprun\.xml|geometry\.in.*")
_WORKSPACE_MARK = "workspace.json"  # a workspace inside a library holds copies of its crystals


@dataclass
class Listing:
    root: Path  # ids are paths from here
    paths: list[str]  # as text, since a `Path` for each of a million files takes seconds
    are_named: bool = False  # one file, or a glob of tables: nothing is passed over
    n_skipped: int = 0
    named_by_tables: set[Path] = field(default_factory=set)

    def inputs(self) -> Iterator[Input]:
        """Without the files that are read through a table's rows."""
        prefix = "" if self.root == Path() else self.root.as_posix()
        for text in self.paths:
            path = Path(text)
            if not self.named_by_tables or _normal(path) not in self.named_by_tables:
                name = text.replace(os.sep, "/")
                name = name.removeprefix(prefix).lstrip("/") if prefix else name
                yield Input(name, path, is_named=self.are_named)


def is_clutter(name: str) -> bool:
    """Hidden files, and what operating systems and editors leave behind."""
    return bool(_CLUTTER.match(name))


def list_source(source: str) -> Listing:
    try:
        listing = _listing(source)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        place = getattr(error, "filename", None) or source
        raise MatformerError(f"{place} cannot be read ({cause}). Check the path.") from None
    for text in listing.paths:
        if listing.are_named or is_id_prop(text.rpartition(os.sep)[2]):
            path = Path(text)
            file = Input(path.name, path, is_named=listing.are_named)
            with suppress(CrystalError):  # reading the table reports it
                listing.named_by_tables.update(set(_files_named_in(file)) - {_normal(path)})
    return listing


def _listing(source: str) -> Listing:
    if not source:
        raise MatformerError("The path is empty. Give a file, a folder or a glob.")
    path = Path(source if os.path.lexists(source) else os.path.expanduser(source))  # noqa: PTH111
    if path.is_file():
        # Every VASP run has files of these names, so only the folder tells them apart.
        is_generic = _NAME_OF_ANY_RUN.fullmatch(plain_name_of(path.name))
        return Listing(Path() if is_generic else path.parent, [str(path)], are_named=True)
    if path.is_dir():
        listing, matches = Listing(path, []), [path]
    elif path.exists():
        raise MatformerError(f"{source} is a pipe or a device. Save it as a file first.")
    else:
        root, pattern = _split_glob(path)
        found = glob.glob(pattern, root_dir=root, recursive=True) if pattern else []  # noqa: PTH207
        if not found and "[" in pattern:  # brackets that are part of a name
            found = glob.glob(pattern.replace("[", "[[]"), root_dir=root, recursive=True)  # noqa: PTH207
        if not found:
            raise MatformerError(
                f"{source}: no such file or folder, and nothing matches it. Check the path."
            )
        listing, matches = Listing(root, []), [root / name for name in sorted(found)]
        kinds = (kind_by_name(Input(match.name, match)) for match in matches)
        listing.are_named = all(kind in TABLE_KINDS for kind in kinds) and all(
            map(Path.is_file, matches)
        )
    seen: set[tuple[int, int]] = set()
    for match in matches:
        if match.is_dir():
            _walk(match, listing, seen)
        elif match.is_file() or not match.exists():
            listing.paths.append(str(match))
    listing.paths = sorted(dict.fromkeys(listing.paths))
    if not listing.paths:
        raise MatformerError(f"{source} holds no files. Check the path.")
    _keep_one_file_a_calculation(listing)
    return listing


def _keep_one_file_a_calculation(listing: Listing) -> None:
    names = (text.replace(os.sep, "/") for text in listing.paths)
    roles = (role_of(name, partial(_head, name)) for name in names)
    if passed := superseded(filter(None, roles), _size):
        listing.paths = [text for text in listing.paths if text.replace(os.sep, "/") not in passed]
        listing.n_skipped += len(passed)


def _head(path: str) -> bytes:
    return Input(path, Path(path)).start(HEAD_BYTES)


def _size(path: str) -> int:
    return Path(path).stat().st_size if Path(path).exists() else 0


def _split_glob(path: Path) -> tuple[Path, str]:
    """The folders that exist as typed, whatever brackets they hold, and the pattern after them."""
    root = next((parent for parent in path.parents if parent.is_dir()), Path())
    pattern = str(path.relative_to(root))
    return root, pattern if _WILDCARD.search(pattern) else ""


def _walk(top: Path, listing: Listing, seen: set[tuple[int, int]]) -> None:
    folders = [top]
    while folders:
        folder = folders.pop()
        status = folder.stat()
        if (status.st_dev, status.st_ino) in seen:  # links may lead in a circle
            continue
        seen.add((status.st_dev, status.st_ino))
        with os.scandir(folder) as scan:
            entries = sorted(scan, key=lambda entry: entry.name, reverse=True)
        if folder != top and any(entry.name == _WORKSPACE_MARK for entry in entries):
            continue
        prefix = str(folder / "_")[:-1]  # with no "./" for the working folder
        for entry in entries:
            if is_clutter(entry.name):
                listing.n_skipped += 1
            elif entry.is_symlink() and not (folder / entry.name).exists():
                listing.paths.append(prefix + entry.name)  # to be reported, since data is missing
            elif entry.is_dir():
                folders.append(folder / entry.name)
            elif entry.is_file():
                listing.paths.append(prefix + entry.name)
            else:
                listing.n_skipped += 1


def _files_named_in(file: Input) -> Iterator[Path]:
    kind = kind_of(file, file.start(HEAD_BYTES))
    if kind == "csv":
        file.check_unpacked_size()
    find = finder_beside(file)
    if kind == "parquet":
        from storage.readers.tabular.parquet import parquet_named_cells

        cells = parquet_named_cells(file, find)
    else:
        cells = named_cells(file, kind, find) if kind in TABLE_KINDS else iter(())
    return (_normal(path) for cell in cells if (path := find(cell)))


def _normal(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100
