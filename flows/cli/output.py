"""Tables on standard output: aligned on a terminal, CSV with a header when piped."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from flows.terminal.listings import Layout, as_given, print_listing
from flows.terminal.piped import print_csv

if TYPE_CHECKING:
    import polars as pl


def print_frame(frame: pl.DataFrame) -> None:
    print_rows(frame.columns, frame.iter_rows())


def print_rows(
    header: Sequence[str], rows: Iterable[Sequence[Any]], layout: Layout = as_given
) -> None:
    """Print a table. `layout` chooses and titles the columns that a terminal gets."""
    if sys.stdout.isatty():
        print_listing(header, rows, layout)
    else:
        print_csv(header, rows)
