"""What a user must hear of predictions that come from orderings."""

from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import BaseModel

from matformer.choices import MAX_SUPERCELL_ATOMS

N_NAMED = 3
VERSION_MARK = "orderings"  # ends the version of a source that was given any
UNCALIBRATED = (
    "The intervals of disordered crystals are widened by the spread of their orderings, "
    "but are not calibrated on disorder."
)


class Tally(BaseModel):
    """How well the supercells of some disordered crystals keep their compositions."""

    n_orderings: int  # of each crystal
    n_crystals: int = 0
    worst_miss: float = 0.0
    worst_id: str = ""
    n_too_dilute: int = 0
    too_dilute: list[str] = []  # the first few

    def add(self, crystals: Iterable[tuple[Any, ...]]) -> None:
        """Each has its id, `composition_miss` and `too_dilute`. One with no miss is ordered."""
        for id, miss, dilute in (each for each in crystals if each[1] is not None):
            self.n_crystals += 1
            if miss > self.worst_miss:
                self.worst_miss, self.worst_id = miss, id
            if dilute:
                self.n_too_dilute += 1
                self.too_dilute = [*self.too_dilute, f"{dilute} in {id}"][:N_NAMED]

    def fact(self) -> str:
        kept = (
            f"Their compositions miss by at most {100 * self.worst_miss:.2g} atomic percent "
            f"({self.worst_id})."
            if self.worst_miss
            else "Their compositions are exact."
        )
        return (
            f"Disordered crystals: {self.n_crystals:,}, each represented by "
            f"{self.n_orderings} ordered supercell{'s' * (self.n_orderings > 1)}. {kept}"
        )

    def cautions(self) -> Iterator[str]:
        if self.n_too_dilute:
            more = f"; and {self.n_too_dilute - N_NAMED:,} more" * (self.n_too_dilute > N_NAMED)
            yield (
                f"Too dilute for a supercell of {MAX_SUPERCELL_ATOMS} atoms: "
                f"{'; '.join(self.too_dilute)}{more}. Such a dopant gets one atom, which "
                "overstates it, and such vacancies may be filled."
            )
