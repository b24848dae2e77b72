"""Tables as CSV with a header, for a pipe or a file."""

import csv
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from storage.disk.spreadsheets import as_cell

_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")  # SQL's decimals arrive as text


class _PlainLineEnds:
    """`csv` quotes a carriage return in a cell only if its own line ends have one."""

    def write(self, row: str) -> None:
        sys.stdout.write(row.removesuffix("\r\n") + "\n")


def print_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(_PlainLineEnds(), lineterminator="\r\n")
    writer.writerow(map(_cell, header))
    writer.writerows([_cell(value) for value in row] for row in rows)
    sys.stdout.flush()


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else value
    return value if _NEGATIVE_NUMBER.fullmatch(value) else as_cell(value)
