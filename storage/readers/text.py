"""Text as people save it: any encoding and line end, and numbers as programs write them."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

from storage.readers.found import unreadable
from storage.readers.limits import (
    MAX_STRUCTURE_BYTES,
    MAX_STRUCTURE_LINES,
    MIB,
    structure_too_large,
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are no UTF-8 are taken as Windows-1252. Marks turn up mid-file in joined files.
_REPAIRS: dict[int, str | None] = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
} | {0xFEFF: None, 0x200B: None}
_UNDECODED = re.compile("[\udc80-\udcff]")
_TO_REPAIR = re.compile("[\udc80-\udcff\ufeff\u200b]+")
_TYPOGRAPHY: dict[int, int] = str.maketrans(
    "\u00a0\u202f\u2212\u2013\u2018\u2019\u201c\u201d", "  --''\"\""
)
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)")
_FUSED = re.compile(r"(?<=[\d.])-(?=\d*+\.\d)")
_CHUNK = MIB // 4

Line = tuple[int, str]  # number from 1, text


def encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    is_plain = data.isascii() and b"\0" not in data and b"\x1a" not in data
    if is_plain and len(data) <= _CHUNK:
        text = data.decode()
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return "".join(text_chunks(io.BytesIO(data), encoding_of(data)))


def text_chunks(
    stream: IO[bytes], encoding: str, on_legacy: Callable[[], None] | None = None
) -> Iterator[str]:
    """The text in pieces, with `\\n` for every line end."""
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
    n_blank = 0
    while True:
        data = stream.read(_CHUNK)
        text = decoder.decode(data, final=not data).replace("\x1a", "")  # DOS's end-of-file mark
        n_blank = n_blank + len(text) if text.isspace() else 0
        if n_blank > MAX_STRUCTURE_LINES:
            raise structure_too_large()
        if not text.isascii():
            if on_legacy and _UNDECODED.search(text):
                on_legacy()
            text = _TO_REPAIR.sub(lambda run: run[0].translate(_REPAIRS), text)
        yield text
        if not data:
            return


def split_lines(chunks: Iterable[str]) -> Iterator[str]:
    """Lines without their ends. As with `str.split`, the last is empty if the text ends a line."""
    for run in runs_of_lines(chunks):
        yield from run.split("\n")


def runs_of_lines(chunks: Iterable[str]) -> Iterator[str]:
    """The text cut at some of its line ends, which are dropped."""
    rest: list[str] = []
    n_held = 0
    for chunk in chunks:
        whole, end, last = chunk.rpartition("\n")
        if end:
            yield "".join([*rest, whole])
            rest, n_held = [], 0
        rest.append(last)
        n_held += len(last)
        if n_held > MAX_STRUCTURE_BYTES:
            raise structure_too_large()
    yield "".join(rest)


def plain(text: str) -> str:
    """Without the spaces, minus signs and quotes that word processors put in."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


class Lines:
    """The lines of a file that are not blank, with a look ahead."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = enumerate(lines, 1)
        self._ahead: list[Line] = []
        self._unended = 0

    def peek(self, n_ahead: int = 0) -> Line | None:
        while len(self._ahead) <= n_ahead:
            number, text = next(self._lines, (0, ""))
            if not number:
                return None
            self._unended = number if text and not text[-1].isspace() else 0
            if text := plain(text).strip():
                self._ahead.append((number, text))
        return self._ahead[n_ahead]

    def take(self) -> Line | None:
        return self._ahead.pop(0) if self.peek() else None

    def put_back(self, lines: Sequence[Line]) -> None:
        self._ahead[:0] = lines

    def stops_in(self, line: Line) -> bool:
        """Whether the file stops in this line, with no line end."""
        return self.peek() is None and self._unended == line[0]


def unfused(text: str) -> str:
    """With a space between numbers of fixed width that touch, as in `-16.48-16.48`."""
    return _FUSED.sub(" -", text) if "-" in text else text


def to_float(word: str) -> float | None:
    if "_" in word:  # Python alone reads 1_0 as ten
        return None
    try:
        return float(word)
    except ValueError:
        fortran = _FORTRAN.fullmatch(word) if len(word) < 64 else None
        return float(f"{fortran[1]}e{fortran[2]}") if fortran else None


def plain_floats(words: Sequence[str]) -> list[float] | None:
    """The quick way through many words; None if any needs a closer look."""
    try:
        return None if "_" in "".join(words) else list(map(float, words))
    except ValueError:
        return None


def floats_of(words: Sequence[str], count: int, line: int, what: str) -> list[float]:
    values = [value for word in words[:count] if (value := to_float(word)) is not None]
    if len(values) < count:
        found = excerpt(" ".join(words))
        has_comma = re.search(r"\d,\d", found)
        advice = "Write decimals with a point." if has_comma else "Is the file cut short?"
        raise unreadable(f"line {line}: expected {what}, found '{found}'. {advice}")
    return values


def check_last_number(coordinates: Sequence[str]) -> None:
    """Given a file that stops at its last coordinate, refuse it if that has lost digits."""
    *widths, last = (len(word.partition(".")[2]) for word in coordinates)
    if len(widths) >= 5 and len(set(widths)) == 1 and widths[0] >= 4 and last < widths[0]:
        raise unreadable(
            f"the file stops within the number '{excerpt(coordinates[-1])}'."
            " Copy it again or, if it is whole, end its last line."
        )


def excerpt(text: object, length: int = 60) -> str:
    """A user's text, fit for a one-line message."""
    whole = str(text)
    shown = whole[:length]
    if not shown.isprintable():
        shown = "".join(c if c.isprintable() else " " for c in shown)
    return shown + "…" if len(whole) > length else shown
