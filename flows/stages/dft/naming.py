"""What both codes say of their crystals: how they were judged, and how they are named."""

from collections.abc import Container, Sequence
from itertools import chain, count
from typing import NamedTuple

from matformer.choices import AUTO
from storage.disk.runs import Run, RunSettings

CODE_KEY = "dft_code"  # in the file's metadata: `collect` wrote it
N_NAMED = 10


class Basis(NamedTuple):
    """What an export's crystals were judged with: a run's models and hull, or a campaign's."""

    settings: RunSettings
    force_field: str

    @classmethod
    def of(cls, source: "Run | Basis") -> "Basis":
        if isinstance(source, Basis):
            return source
        return cls(source.settings, source.relaxation.force_field if source.relaxation else AUTO)


def unused_id(name: str, taken: Container[str]) -> str:
    """The name itself, or else the first of `name#2`, `name#3` and so on that is free."""
    return next(n for n in chain([name], (f"{name}#{k}" for k in count(2))) if n not in taken)


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - N_NAMED:,} more" if len(names) > N_NAMED else ""
    return ", ".join(names[:N_NAMED]) + more
