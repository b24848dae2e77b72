"""The ways that work goes wrong: a whole request, one crystal in it, or the machine."""

from enum import StrEnum


class MatformerError(Exception):
    """A fault that the user can mend. The message is one line: what, where, and what to do."""


class MachineFault(Exception):
    """One crystal's calculation lacked memory or time. It is never stored, so it is tried again."""


class Reason(StrEnum):
    """Why an input is not scored; the values are the codes in the `rejected` table."""

    UNREADABLE = "unreadable"
    NO_LATTICE = "no_lattice"
    UNKNOWN_ELEMENT = "unknown_element"
    DISORDERED = "disordered"
    OVERLAPPING_ATOMS = "overlapping_atoms"
    FORMULA_MISMATCH = "formula_mismatch"
    TOO_LARGE = "too_large"


class CrystalError(MatformerError):
    """One crystal is unusable. A run records it and goes on."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason
        self.message = message

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"
