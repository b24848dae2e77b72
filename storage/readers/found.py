"""What the reader of a format yields for each crystal in a file."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from matformer.crystal.crystals import Crystal, Disordered
from matformer.errors import CrystalError, Reason


class Found(NamedTuple):
    """A crystal that is not parsed yet, so that another process can do that."""

    parse: Callable[[], Crystal]
    place: str = ""  # where in the file: "block NaCl", "row 7"
    id: str | None = None  # the id that the file gives it
    columns: Mapping[str, Any] = {}
    size: int = 0  # bytes that `parse` holds, roughly
    label: str = ""  # tells it from the others in its file, if a number would not do
    note: str = ""  # a choice that was made in reading, which the user should hear of

    @classmethod
    def refused(cls, fault: CrystalError) -> "Found":
        return cls(partial(settled, CrystalError(fault.reason, fault.message)))

    @classmethod
    def parsed(
        cls, parse: Callable[[], Crystal], own_id: str | None, columns: Mapping[str, Any]
    ) -> "Found":
        """Parsed at once, for when that is cheaper than sending the input elsewhere."""
        outcome = attempt(parse)
        size = outcome.frac_coords.nbytes if isinstance(outcome, Crystal) else 0
        return cls(partial(settled, outcome), "", own_id, columns, size)


class NoStructures(CrystalError):
    """A sound file that holds something else. Among other files it is passed over."""

    def __init__(self, message: str) -> None:
        super().__init__(Reason.UNREADABLE, message)


def unreadable(message: str) -> CrystalError:
    return CrystalError(Reason.UNREADABLE, message)


def settled(outcome: Crystal | CrystalError) -> Crystal:
    """The `parse` of an entry whose outcome is already known."""
    if isinstance(outcome, CrystalError):
        raise outcome
    return outcome


def attempt(parse: Callable[[], Crystal]) -> Crystal | CrystalError:
    try:
        with np.errstate(all="ignore"):  # the checks reject whatever is not finite
            return parse()
    except Disordered as error:
        return Disordered(error.finding, error.crystal)
    except CrystalError as error:
        return CrystalError(error.reason, error.message)  # without the frames and their arrays


def fault_at(place: str, fault: CrystalError) -> CrystalError:
    joint = ", " if fault.message.startswith("line ") else ": "
    if isinstance(fault, Disordered):
        return Disordered(f"{place}{joint}{fault.finding}", fault.crystal)
    return CrystalError(fault.reason, f"{place}{joint}{fault.message}")
