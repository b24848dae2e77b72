"""How both codes name their results, in a file and in a message."""

from collections.abc import Container, Sequence
from itertools import chain, count

CODE_KEY = "dft_code"  # in the file's metadata: `collect` wrote it
N_NAMED = 10


def unused_id(name: str, taken: Container[str]) -> str:
    """The name itself, or else the first of `name#2`, `name#3` and so on that is free."""
    return next(n for n in chain([name], (f"{name}#{k}" for k in count(2))) if n not in taken)


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - N_NAMED:,} more" if len(names) > N_NAMED else ""
    return ", ".join(names[:N_NAMED]) + more
