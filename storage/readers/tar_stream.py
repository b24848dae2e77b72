"""The members of a tar stream, with the check that tarfile lacks: that the archive has an end."""

import io
import tarfile
from collections.abc import Iterator
from typing import IO, Any

from storage.readers.found import unreadable
from storage.readers.limits import MAX_STRUCTURE_BYTES, MIB, too_large

_END = bytes(tarfile.BLOCKSIZE)


def tar_entries(stream: IO[bytes]) -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
    """Each member with its archive. `stream` is buffered, and may hold several joined archives."""
    while True:
        source: Any = _Forward(stream)
        with tarfile.open(fileobj=source, mode="r:") as packed:
            while info := packed.next():
                packed.members.clear()  # type: ignore[attr-defined]
                source.n_header_bytes = None
                yield packed, info
                source.n_header_bytes = 0
        # tarfile takes a cut or broken header for the end of the archive, and says nothing.
        if source.last_read != _END:
            raise unreadable("damaged or cut short (the archive has no end mark). Copy it again.")
        if not _has_more(stream):
            return


def _has_more(stream: Any) -> bool:
    """Pass the padding. A compressed stream's checksum is only tested at its end."""
    while data := stream.peek(1):
        rest = data.lstrip(b"\0")
        stream.read(len(data) - len(rest))
        if rest:
            return True
    return False


class _Forward(io.RawIOBase):
    """A stream as a file that seeks forward only, and shows what tarfile read last."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._at = 0
        self.last_read = b""
        self.n_header_bytes: int | None = 0  # None while a member's content is read

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET or offset < self._at:
            raise tarfile.ReadError("a header points backwards")
        while self._at < offset and (data := self._stream.read(min(offset - self._at, MIB))):
            self._at += len(data)
        return self._at

    def read(self, size: int = -1, /) -> bytes:
        if size < 0:
            raise tarfile.ReadError("a header gives a negative size")
        if self.n_header_bytes is not None:
            self.n_header_bytes += size
            if self.n_header_bytes > MAX_STRUCTURE_BYTES:
                raise too_large("a header in the archive is huge", "Pack the files again.")
        self.last_read = self._stream.read(size)
        self._at += len(self.last_read)
        return self.last_read
