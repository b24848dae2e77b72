"""The records in a figshare file: a zipped JSON array, or a pickled list."""

import hashlib
import io
import pickle
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from matformer.errors import CrystalError, MatformerError
from storage.readers.structures.json_stream import JsonStream
from storage.remote.datasets import File

CHUNK = 1 << 20


class DamagedFile(MatformerError):
    def __init__(self, file: File) -> None:
        cause = f": its md5 is not {file.md5}" if file.md5 else ""
        super().__init__(f"{file.name} is incomplete, or is not that data set{cause}.")


def check_file(path: Path, file: File) -> None:
    """Raise `DamagedFile` unless the file has records and passes its checksum, or the zip's."""
    if file.md5:
        with _as_damage(file), path.open("rb") as stream:
            found = hashlib.file_digest(stream, lambda: hashlib.md5(usedforsecurity=False))
        if found.hexdigest() != file.md5:
            raise DamagedFile(file)
        return
    first = next(read_records(path, file), None)
    if not isinstance(first, dict) or "atoms" not in first:
        raise DamagedFile(file)
    if _is_zip(file):
        with _as_damage(file), _open_array(path) as member:
            while member.read(CHUNK):
                pass


def read_records(path: Path, file: File) -> Iterator[Any]:
    with _as_damage(file):
        if _is_zip(file):
            with _open_array(path) as member:
                text = io.TextIOWrapper(member, encoding="utf-8")
                yield from JsonStream(iter(lambda: text.read(CHUNK), "")).items()
        else:
            with path.open("rb") as stream:
                yield from _DataUnpickler(stream).load()


def _is_zip(file: File) -> bool:
    return file.name.endswith(".zip")


@contextmanager
def _as_damage(file: File) -> Iterator[None]:
    broken = (
        CrystalError,
        zipfile.BadZipFile,
        zlib.error,
        pickle.UnpicklingError,
        struct.error,
        EOFError,
    )
    try:
        yield
    except (*broken, OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError):
        raise DamagedFile(file) from None


@contextmanager
def _open_array(path: Path) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        arrays = [entry for entry in archive.infolist() if entry.filename.endswith(".json")]
        with archive.open(max(arrays, key=lambda entry: entry.file_size)) as member:
            yield member


class _DataUnpickler(pickle.Unpickler):
    """Loads plain values and NumPy floats, and imports or runs nothing that the file names."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("numpy", "dtype"):
            return _FloatType
        if name == "scalar" and module in ("numpy.core.multiarray", "numpy._core.multiarray"):
            return lambda kind, raw: struct.unpack(kind.format, raw)[0]
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data")


class _FloatType:
    def __init__(self, code: str, *_: object) -> None:
        self.format = {"f4": "f", "f8": "d"}[code]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.format = state[1] + self.format  # the byte order
