"""The records in a figshare file: a zipped JSON array, or a pickled list."""

import io
import json
import pickle
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from matformer.errors import MatformerError
from storage.remote.datasets import File

CHUNK = 1 << 20
MAX_RECORD = 64 << 20  # characters; past this the text is broken, not a long record
_SPACE = re.compile(r"\s*")


class DamagedFile(MatformerError):
    def __init__(self, file: File) -> None:
        super().__init__(f"{file.name} is incomplete, or is not that data set.")


def check_file(path: Path, file: File) -> None:
    """Raise `DamagedFile` unless the file has records and passes the zip's checksum."""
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
                yield from _array_items(io.TextIOWrapper(member, encoding="utf-8"))
        else:
            with path.open("rb") as stream:
                yield from _DataUnpickler(stream).load()


def _is_zip(file: File) -> bool:
    return file.name.endswith(".zip")


@contextmanager
def _as_damage(file: File) -> Iterator[None]:
    broken = (zipfile.BadZipFile, zlib.error, pickle.UnpicklingError, struct.error, EOFError)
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


def _array_items(stream: IO[str]) -> Iterator[Any]:
    """The items of a JSON array, one at a time. ijson would stop at the first bare NaN."""
    decode = json.JSONDecoder().raw_decode
    text, at, expected = "", 0, "["
    while True:
        try:
            at = _after_space(text, at)
            if text[at] == "]" and expected == ",":
                return
            if text[at] != expected:
                raise ValueError("not an array")
            item, at = decode(text, _after_space(text, at + 1))
        except (IndexError, json.JSONDecodeError):
            more = stream.read(CHUNK)
            if not more or len(text) - at > MAX_RECORD:
                raise
            text, at = text[at:] + more, 0
        else:
            expected = ","
            yield item


def _after_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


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
