"""The files in zip and tar archives, one at a time. No name in them is ever written to."""

import posixpath
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import IO, NamedTuple

from storage.readers.found import unreadable
from storage.readers.inputs import Allowance, Input, check_depth, damaged, reported, spooled
from storage.readers.limits import MAX_STRUCTURE_BYTES
from storage.readers.tar_stream import tar_entries


class Member(NamedTuple):
    path: str
    load: Callable[[str], AbstractContextManager[Input]]  # valid until the next member is taken
    size: int = 0  # bytes


def members_of(archive: Input, kind: str, allowance: Allowance) -> Iterator[Member]:
    return (_zip_members if kind == "zip" else _tar_members)(archive, allowance)


def _zip_members(archive: Input, allowance: Allowance) -> Iterator[Member]:
    check_depth(archive.depth + 1)
    with archive.as_file() as path:
        try:
            packed = zipfile.ZipFile(path)
        except (ValueError, NotImplementedError) as error:
            raise damaged(error) from None
        with packed:
            # zipfile gives no more than the sizes that are declared.
            allowance.spend(sum(info.file_size for info in packed.infolist()))
            for info in sorted(packed.infolist(), key=lambda info: info.filename):
                if not info.filename.endswith("/"):
                    opener = partial(_open_zipped, packed, info)
                    load = partial(_load, opener, info.file_size, archive.depth + 1, allowance)
                    yield Member(_clean(info.filename), load, info.file_size)


def _open_zipped(packed: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    if info.flag_bits & 1:
        raise unreadable("it is encrypted. Unpack the archive first.")
    try:
        return packed.open(info)
    except (ValueError, NotImplementedError) as error:
        raise unreadable(f"cannot be unpacked here ({error}). Unpack the archive first.") from None


def _tar_members(archive: Input, allowance: Allowance) -> Iterator[Member]:
    with archive.open(allowance) as (stream, depth):
        check_depth(depth + 1)
        try:
            for packed, info in tar_entries(stream):
                if not info.isdir():
                    opener = partial(_open_tarred, packed, info)
                    load = partial(_load, opener, info.size, depth + 1, allowance)
                    yield Member(_clean(info.name), load, info.size)
        except (ValueError, IndexError, OverflowError, RecursionError) as error:
            raise damaged(error) from None


def _open_tarred(packed: tarfile.TarFile, info: tarfile.TarInfo) -> IO[bytes]:
    stream = packed.extractfile(info) if info.isreg() and not info.issparse() else None
    if stream is None:
        raise unreadable("a link or a special file. Pack the file itself (tar -h).")
    return stream


@contextmanager
def _load(
    opener: Callable[[], IO[bytes]], size: int, depth: int, allowance: Allowance, name: str
) -> Iterator[Input]:
    with reported(), opener() as stream:
        if size <= MAX_STRUCTURE_BYTES:
            yield Input(name, stream.read(size + 1), depth=depth, allowance=allowance)
        else:
            with spooled(stream) as path:
                yield Input(name, path, depth=depth, allowance=allowance)


def _clean(name: str) -> str:
    return posixpath.normpath("/" + name.replace("\\", "/")).lstrip("/")
