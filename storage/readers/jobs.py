"""From a file to its work: small files are read whole, large ones split into parts."""

import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

from matformer.errors import CrystalError
from storage.disk.batch import Batch
from storage.readers.archives import Member, members_of
from storage.readers.assemble import assemble, empty_batch
from storage.readers.calculations.folders import Role, role_of, superseded
from storage.readers.formats import HEAD_BYTES, TEXT_KINDS, find_in_text, kind_of, read_one
from storage.readers.found import NoStructures
from storage.readers.inputs import Allowance, Input
from storage.readers.limits import MIB
from storage.readers.listing import is_clutter
from storage.readers.parts import Part, parts_of, refusal
from storage.readers.structures.ase_files import find_in_ase
from storage.readers.tabular.layouts import is_id_prop
from storage.readers.tabular.named_files import folded, spellings
from storage.readers.tabular.tables import finder_beside, named_cells, table_parts
from storage.readers.text import decode

Job = Input | Part | Batch | None  # None: a file that is passed over

_SMALL_FILE = MIB // 4  # unpacked


def run_jobs(jobs: list[Input | Part | None], batch_size: int) -> list[Batch | int]:
    """Batches, in order. A file that is not small is handed back, as its index, for `split`."""
    results: list[Batch | int] = []
    parts: list[Part] = []
    n_skipped = 0
    for index, job in enumerate(jobs):
        read = _read_small(job) if isinstance(job, Input) else [job]
        if read is None:
            results += [*_batches(parts, batch_size), index]
            parts = []
        else:
            parts += filter(None, read)
            n_skipped += read.count(None)
    return results + _batches(parts, batch_size) + ([empty_batch(n_skipped)] if n_skipped else [])


def split(file: Input, batch_size: int) -> Iterator[Job]:
    """Stream the jobs in a large file, a table or an archive."""
    try:
        n_jobs = 0
        for job in _split(file, kind_of(file, file.start(HEAD_BYTES)), batch_size):
            n_jobs += 1
            yield job
        if not n_jobs:
            raise NoStructures("it holds no structures. Check that it is the right file.")
    except CrystalError as fault:
        yield _verdict(file, fault)


def _verdict(file: Input, fault: CrystalError) -> Part | None:
    is_stray = isinstance(fault, NoStructures) and not file.is_named
    return None if is_stray else refusal(file.name, fault)


def _batches(parts: list[Part], batch_size: int) -> list[Batch]:
    return [
        batch
        for types, alike in groupby(parts, key=lambda part: part.types)
        for batch in assemble(map(Part.record, alike), batch_size=batch_size, types=types)
    ]


def _read_small(file: Input) -> list[Part | None] | None:
    try:
        content = file.start(_SMALL_FILE + 1)
        kind = kind_of(file, content)
        if len(content) > _SMALL_FILE or kind not in TEXT_KINDS:
            return None
        return list(_text_parts(file, kind, iter([decode(content)])))
    except CrystalError as fault:
        return [_verdict(file, fault)]


def _text_parts(file: Input, kind: str, chunks: Iterator[str]) -> Iterator[Part]:
    return parts_of(file.name, find_in_text(kind, chunks, file.text), is_collection=kind == "jsonl")


def _split(file: Input, kind: str, batch_size: int) -> Iterable[Job]:
    if kind in (*TEXT_KINDS, "csv"):
        file.check_unpacked_size()
    if kind in TEXT_KINDS:
        return _text_parts(file, kind, file.text())
    if kind in ("db", "traj"):
        return parts_of(file.name, find_in_ase(file, kind))
    if kind in ("zip", "tar"):
        return _archive_jobs(file, kind, batch_size)
    if kind == "parquet":
        from storage.readers.tabular.parquet import parquet_parts

        return parquet_parts(file, finder_beside(file), batch_size)
    return table_parts(file, kind, finder_beside(file))


def _archive_jobs(archive: Input, kind: str, batch_size: int) -> Iterator[Job]:
    """Members in turn. One that an id_prop.csv names takes that row's id and labels."""
    allowance = archive.limit()
    roles: dict[Role, int] = {}
    tables, rows_of, unmatched = _labelled_members(archive, kind, replace(allowance), roles)
    sizes = {role.path: size for role, size in roles.items()}
    repeats = superseded(roles, sizes.__getitem__) - rows_of.keys()
    for member in members_of(archive, kind, allowance):
        name = member.path if archive.is_named else f"{archive.name}/{member.path}"
        if member.path in repeats or any(map(is_clutter, member.path.split("/"))):
            yield None
        elif member.path not in tables:
            try:
                with member.load(name) as file:
                    if isinstance(file.content, Path):  # a temporary file, gone after this block
                        yield from split(file, batch_size)
                    elif member.path in rows_of:
                        parse, size = partial(read_one, file), len(file.content)
                        for row in rows_of[member.path]:
                            yield row._replace(parse=parse, size=size)
                    else:
                        yield file
            except CrystalError as fault:
                if allowance.is_spent:
                    raise
                yield refusal(name, fault)
    yield from unmatched


def _labelled_members(
    archive: Input, kind: str, allowance: Allowance, roles: dict[Role, int]
) -> tuple[set[str], dict[str, list[Part]], list[Part]]:
    """From a first pass: the id_prop tables, their rows by member, and the rows with no member.

    `roles` is filled with the files of calculations, and their sizes.
    """
    tables: dict[str, Input] = {}
    paths: dict[str, list[str]] = {}
    try:
        for member in members_of(archive, kind, allowance):
            paths.setdefault(folded(member.path), []).append(member.path)
            if role := role_of(member.path, partial(_head, member)):
                roles[role] = member.size
            if is_id_prop(member.path):
                with member.load(member.path) as file:
                    content = file.content
                    held = content.read_bytes() if isinstance(content, Path) else content
                    tables[member.path] = replace(file, content=held)
    except CrystalError:
        if allowance.is_spent:  # other faults are reported by the second pass, in their place
            raise

    rows_of: dict[str, list[Part]] = {}
    unmatched = []
    for table in tables.values():
        find = partial(_find_member, paths, posixpath.dirname(table.name))
        try:
            cells = named_cells(table, "csv", find)
            for row in table_parts(table, "csv", find):
                path = find(next(cells, ""))
                if path and row.size:  # a row that is refused as it stands has no size
                    rows_of.setdefault(path.as_posix(), []).append(row)
                else:
                    unmatched.append(row)
        except CrystalError as fault:
            unmatched.append(refusal(table.name, fault))
    return set(tables), rows_of, unmatched


def _head(member: Member) -> bytes:
    with member.load(member.path) as file:
        return file.start(HEAD_BYTES)


def _find_member(paths: dict[str, list[str]], folder: str, cell: str) -> Path | None:
    for spelling in spellings(cell) if cell.strip() and len(cell) < 1024 else ():
        path = posixpath.normpath(posixpath.join(folder, spelling))
        alike = paths.get(folded(path), [])
        if path in alike or len(alike) == 1:
            return Path(path if path in alike else alike[0])
    return None
