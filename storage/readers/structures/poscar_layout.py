"""Where each structure starts among joined POSCARs, also when one before it is damaged."""

import re
from collections.abc import Iterator
from functools import lru_cache

from storage.readers.limits import MAX_STRUCTURE_LINES
from storage.readers.text import Line, Lines, to_float, unfused

COUNT = re.compile(r"[0-9]{1,18}")
FRAME = re.compile(r"(?i)(?:direct|cartesian)\s+configuration")
_COMMENT = re.compile(r"[!#]")
_MODE = re.compile(r"(?i)(?:d|direct|c|cart|cartesian|k|fractional)\s*(?:[!#(].*|config.*)?")
_TRAILER = re.compile(r"(?i)velocit|augmentation")


def words_of(line: Line) -> list[str]:
    return unfused(_COMMENT.split(line[1], 1)[0]).split(None, 400)


def n_numbers(line: Line | None) -> int:
    """How many numbers a line starts with, up to four."""
    return _n_numbers(line[1][:1000]) if line else 0


@lru_cache(maxsize=64)  # a header's lines are looked at several times
def _n_numbers(text: str) -> int:
    words = words_of((0, text))[:4]
    return next((n for n, word in enumerate(words) if to_float(word) is None), len(words))


def starts_cell(reader: Lines, at: int) -> bool:
    """Whether a scale, three vectors and then symbols or counts come `at` lines ahead."""
    if n_numbers(reader.peek(at)) not in (1, 3):
        return False
    if any(n_numbers(reader.peek(at + row)) != 3 for row in (1, 2, 3)):
        return False
    line = reader.peek(at + 4)
    if _are_counts(line):
        return True
    ahead = (reader.peek(at + row) for row in (5, 6))
    has_counts = any(COUNT.fullmatch("".join(words_of(each)[:1])) for each in ahead if each)
    return bool(line and words_of(line)) and n_numbers(line) == 0 and has_counts


def starts_another(reader: Lines, at: int = 0) -> bool:
    """As `starts_cell`, but not misled by rows of velocities that a title or a count follows."""
    if not starts_cell(reader, at):
        return False
    has_symbols = not _are_counts(reader.peek(at + 4))
    if has_symbols and n_numbers(reader.peek(at)) == 1:
        return True
    counts, mode = reader.peek(at + 4 + has_symbols), reader.peek(at + 5 + has_symbols)
    return _are_counts(counts) and mode is not None and _is_mode(mode[1], or_selective=True)


class Gap:
    """What lies between two structures: velocities, a title, or the remains of damaged ones."""

    def __init__(self, reader: Lines, *, in_header: bool) -> None:
        """`in_header`: it begins within the header of a structure that is rejected already."""
        self._reader = reader
        self._in_header = in_header
        self.title = ""  # of the structure that follows
        self.leads_on = False  # to a header or, in an XDATCAR, to another frame

    def damaged(self) -> Iterator[Line]:
        """Pass the gap. Gives a line of each structure in it whose header cannot be read."""
        reader = self._reader
        last: Line | None = None
        for _ in range(MAX_STRUCTURE_LINES):  # more are a grid of densities
            line = reader.peek()
            if line is None:
                return
            is_frame = FRAME.match(line[1]) and (last is None or not _are_counts(last))
            if (is_frame and not self._in_header) or starts_another(reader):
                self.title, self.leads_on = last[1] if last else "", True
                return
            if _is_mode(line[1]) and not starts_another(reader, 1):
                # Velocities have such a line too, but straight after the positions.
                is_lost = last is not None and (_are_counts(last) or n_numbers(last) < 3)
                if is_lost and not self._in_header:
                    yield line
                self._in_header = False
            elif not self._in_header and last and _is_title(last) and _is_scale(line):
                self._in_header = True
                yield line
            last = reader.take()


def _are_counts(line: Line | None) -> bool:
    words = words_of(line) if line else []
    return bool(words) and all(map(COUNT.fullmatch, words))


def _is_mode(text: str, *, or_selective: bool = False) -> bool:
    return bool(_MODE.fullmatch(text)) or (or_selective and text[:3].lower() in ("s", "sel"))


def _is_title(line: Line) -> bool:
    return n_numbers(line) == 0 and not _TRAILER.search(line[1]) and not _is_mode(line[1])


def _is_scale(line: Line) -> bool:
    return len(words_of(line)) == 1 == n_numbers(line)
