"""What the readers of calculations share: limits, and keeping the last geometry of a stream."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from matformer.crystal.checks import MAX_ATOMS
from matformer.crystal.crystals import Crystal
from matformer.errors import CrystalError, Reason
from storage.readers.found import Found, unreadable
from storage.readers.limits import (
    MAX_STRUCTURE_BYTES,
    MAX_STRUCTURE_LINES,
    structure_too_large,
    too_large,
)
from storage.readers.structures.species import element_of
from storage.readers.text import excerpt, plain, split_lines, to_float, unfused

BOHR = 0.529177210903  # Å
UNFINISHED = "the calculation did not finish, and its last whole geometry is read."
DAMAGE = "\0" * 8  # a few alone are what some programs write for an empty name
DAMAGED = "it has NUL bytes, as a crash leaves. The last whole geometry before them is read."
_LONGEST_LINE = 100_000


class Text:
    """The lines of a file. A last line without its end may be cut, and so `whole` leaves it out."""

    def __init__(self, chunks: Iterable[str]) -> None:
        self.is_damaged = False
        self._lines = split_lines(self._up_to_damage(chunks))

    def _up_to_damage(self, chunks: Iterable[str]) -> Iterator[str]:
        """A crash leaves NUL bytes for lost lines, and what follows them fits nothing before."""
        for chunk in chunks:
            sound, damage, _ = chunk.partition(DAMAGE)
            yield sound
            if damage:
                self.is_damaged = True
                return

    def whole(self) -> Iterator[str]:
        held = next(self._lines)
        for line in self._lines:
            yield plain(held[:_LONGEST_LINE])
            held = line

    def all(self) -> list[str]:
        """For an input file, which is one structure's text."""
        return [plain(line) for line in bounded(self._lines)]

    def __iter__(self) -> Iterator[str]:
        return self._lines


@dataclass
class Last:
    """The last geometry of a calculation, still to be parsed."""

    parse: Callable[[], Crystal] | None = None
    is_finished: bool = True

    def found(self, code: str) -> Found:
        parse = self.parse
        if parse is None:
            raise unreadable(f"this {code} file holds no whole geometry. Is it cut short?")
        found = Found.parsed(lambda: _guarded(parse, code), None, {})
        return found._replace(note="" if self.is_finished else UNFINISHED)


def _guarded(parse: Callable[[], Crystal], code: str) -> Crystal:
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse()
    except CrystalError:
        raise
    except Exception as error:  # ASE has no error of its own for a damaged file
        cause = f" ({excerpt(error, 90)})" if str(error) else ""
        raise unreadable(f"broken {code} file{cause}. Is it cut short?") from None


def bounded(lines: Iterable[str]) -> list[str]:
    held, size = [], 0
    for line in lines:
        held.append(line)
        size += len(line)
        if size > MAX_STRUCTURE_BYTES or len(held) > MAX_STRUCTURE_LINES:
            raise structure_too_large()
    return held


def following(lines: Iterator[str], count: int) -> list[str] | None:
    """The next lines, or None if the file ends before the last of them."""
    rows = bounded(islice(lines, count))
    return rows if len(rows) == count else None


def until(lines: Iterator[str], is_end: Callable[[str], object]) -> list[str] | None:
    """The lines before the next that `is_end`, or None if the file ends first."""
    has_ended = False

    def before() -> Iterator[str]:
        nonlocal has_ended
        for line in lines:
            if has_ended := bool(is_end(line)):
                return
            yield line

    rows = bounded(before())
    return rows if has_ended else None


def checked_count(count: object) -> int:
    text = str(count).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text)):
        raise unreadable(f"'{excerpt(text)}' is not a number of atoms. Correct it.")
    if int(text) > MAX_ATOMS:
        raise too_large(f"{int(text):,} atoms are over {MAX_ATOMS:,}", "Use a smaller cell.")
    return int(text)


def check_listed(n_listed: int, n_counted: int) -> None:
    if n_listed != n_counted:
        raise CrystalError(
            Reason.UNREADABLE if n_listed < n_counted else Reason.FORMULA_MISMATCH,
            f"{n_counted} atoms are counted, but {n_listed} are listed. Correct the count, or copy"
            " the file again.",
        )


def vectors(rows: Sequence[str], first: int = 0, may_touch: bool = True) -> list[list[float]]:
    """Three numbers of each row, from its word `first` on."""
    found = []
    for row in rows:
        words = (unfused(row) if may_touch else row).split()[first : first + 3]
        numbers = [number for word in words if (number := to_float(word)) is not None]
        if len(numbers) < 3:
            raise unreadable(f"expected three numbers in '{excerpt(row.strip())}'. Correct it.")
        found.append(numbers)
    return found


def elements(labels: Iterable[str]) -> list[str]:
    """Of the names that inputs give to species: `Fe1`, `Fe_up`, `Feup`, `Fe:1`."""
    symbols = []
    for label in labels:
        is_spin = label[-2:].lower() in ("up", "dn", "dw") and len(label) > 2
        symbols.append(element_of(label[:-2] if is_spin else label))
    return symbols


def no_cell() -> CrystalError:
    return CrystalError(Reason.NO_LATTICE, "no cell of three vectors. Give a periodic crystal.")
