"""Predictions with the digits that they have."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any


def in_float32_digits(rows: Iterable[Sequence[Any]]) -> Iterator[list[Any]]:
    """The network works in float32, so all digits past the seventh are noise."""
    for row in rows:
        yield [float(f"{value:.7g}") if isinstance(value, float) else value for value in row]
