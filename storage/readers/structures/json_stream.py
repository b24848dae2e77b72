"""JSON of any size, a value at a time. Unlike ijson, this takes the NaN that Python writes."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from matformer.errors import CrystalError, Reason
from storage.readers.found import unreadable
from storage.readers.limits import MAX_JSON_CONTAINERS, MAX_STRUCTURE_BYTES, structure_too_large

_DECODER = json.JSONDecoder()
_CONTENT = re.compile(r"\S")
_MOST_SKIPPED = 100_000  # items of a list that the caller has no use for
_LONGEST_WORD = 32  # an error or a number this near the buffer's end may only need more text


class ValueTooLong(Exception):
    """The value is not read. If it is a list or an object, it can still be streamed."""


class JsonStream:
    def __init__(self, chunks: Iterable[str]) -> None:
        self._chunks = iter(chunks)
        self._text = ""
        self._at = 0
        self._n_lines_before = 0

    def peek(self) -> str:
        """The next character that is not white space; empty at the end."""
        while not (content := _CONTENT.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._read_more():
                return ""
        self._at = content.start()
        return content[0]

    def try_value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                is_at_end = error.pos > len(self._text) - _LONGEST_WORD
                if not (is_at_end or error.msg.startswith("Unterminated")) or not self._extend():
                    raise self._broken(error.msg, error.pos) from None
            except (RecursionError, ValueError):
                raise _too_deep() from None
            else:
                is_open_number = isinstance(value, int | float)
                if not (
                    is_open_number and end > len(self._text) - _LONGEST_WORD and self._extend()
                ):
                    self._at = end
                    return value

    def value(self) -> Any:
        try:
            return self.try_value()
        except ValueTooLong:
            raise structure_too_large() from None

    def items(self) -> Iterator[Any]:
        """The values of the list that comes next."""
        for _ in self._entries("[", "]"):
            yield self.value()

    def members(self) -> Iterator[tuple[str, Any]]:
        """The members of the object that comes next. A list comes as an iterator."""
        for _ in self._entries("{", "}"):
            key = str(self.value())
            self._expect(":")
            if self.peek() == "[":
                items = self.items()
                yield key, items
                if sum(1 for _ in islice(items, _MOST_SKIPPED)) == _MOST_SKIPPED:
                    raise structure_too_large()
            else:
                yield key, self.value()

    def keys(self) -> Iterator[str]:
        """The keys of the object that comes next. The caller reads each one's value."""
        for _ in self._entries("{", "}"):
            key = str(self.value())
            self._expect(":")
            yield key

    def _entries(self, opening: str, closing: str) -> Iterator[None]:
        self._expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self._expect(",")
        self._at += 1

    def _expect(self, character: str) -> None:
        if self.peek() != character:
            raise self._broken(f"Expecting '{character}'", self._at)
        self._at += 1

    def _extend(self) -> bool:
        if _is_too_long(self._text, self._at):
            raise ValueTooLong
        return self._read_more()

    def _read_more(self) -> bool:
        """Double the unread text, so that trying a long value again costs little in all."""
        n_unread = len(self._text) - self._at
        pieces, size = [], 0
        for chunk in self._chunks:
            pieces.append(chunk)
            size += len(chunk)
            if size > n_unread or size + n_unread > MAX_STRUCTURE_BYTES:
                break
        if size:
            self._n_lines_before += self._text.count("\n", 0, self._at)
            self._text, self._at = "".join([self._text[self._at :], *pieces]), 0
        return size > 0

    def _broken(self, cause: str, at: int) -> CrystalError:
        line = self._n_lines_before + self._text.count("\n", 0, at) + 1
        is_cut = at > len(self._text) - _LONGEST_WORD or cause.startswith("Unterminated")
        advice = "Is the file cut short?" if is_cut else "Correct it."
        return unreadable(f"line {line}: broken JSON ({cause}). {advice}")


def _is_too_long(text: str, start: int) -> bool:
    n_containers = text.count("{", start) + text.count("[", start)
    return len(text) - start > MAX_STRUCTURE_BYTES or n_containers > MAX_JSON_CONTAINERS


def load_json(text: str) -> Any:
    if _is_too_long(text, 0):
        raise structure_too_large()
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise unreadable(f"broken JSON ({error.msg}). Is it cut short?") from None
    except (RecursionError, ValueError):
        raise _too_deep() from None


def _too_deep() -> CrystalError:
    return CrystalError(
        Reason.TOO_LARGE, "the JSON nests too deeply, or has a number of thousands of digits."
    )
