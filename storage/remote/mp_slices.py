"""Cutting a query into narrower ones, since the server can time out on pages that lie deep."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

Filters = dict[str, Any]

FINEST_STEP = 1e-3  # of a field that is no whole number


class Axis(NamedTuple):
    """A field that the server filters by, with bounds that all its values lie within."""

    field: str
    low: float
    high: float

    def halves(self) -> list["Axis"]:
        """The server's bounds are inclusive, so the halves must not touch."""
        if isinstance(self.low, int):
            middle, gap = (self.low + self.high) // 2, 1.0
        else:
            middle, gap = round((self.low + self.high) / 2, 6) + 3e-8, 1e-12
        if self.high - self.low < max(gap, FINEST_STEP):
            return []
        return [self._replace(high=middle), self._replace(low=type(self.low)(middle + gap))]

    @property
    def filters(self) -> Filters:
        return {f"{self.field}_min": self.low, f"{self.field}_max": self.high}


def narrow_slices(
    filters: Filters, total: int, axes: Sequence[Axis], most: int, count: Callable[[Filters], int]
) -> Iterator[tuple[Filters, int]]:
    """Filters that part the `total` rows of `filters`, each with its count: if it can be, `most`.

    A cut is kept only if its halves add up, so a field that is null or ignored loses no row.
    """
    if total <= most or not axes:
        if total:
            yield filters, total
        return
    halves = [(half, filters | half.filters) for half in axes[0].halves()]
    counts = [count(narrower) for _, narrower in halves]
    if sum(counts) != total:
        yield from narrow_slices(filters, total, axes[1:], most, count)
        return
    for (half, narrower), n_rows in zip(halves, counts, strict=True):
        yield from narrow_slices(narrower, n_rows, [half, *axes[1:]], most, count)
