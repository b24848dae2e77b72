"""The refiner that gives a crystal its DFT energy, from Quantum ESPRESSO."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import xxhash

from matformer.choices import DEFAULT_TIME_LIMIT
from matformer.crystal.crystals import Crystal
from matformer.espresso.files import Outcome
from matformer.espresso.installation import find_potentials
from matformer.espresso.running import calculate
from matformer.espresso.settings import Cutoffs, Settings
from matformer.methods import Measured, Refiner, cell_in, cell_values
from matformer.relaxation.force_field import ForceField


@dataclass(frozen=True)
class Espresso(Refiner):
    name: ClassVar[str] = "espresso"
    uses_force_field: ClassVar[bool] = False
    cost: ClassVar[float] = 1000

    how: Settings = field(default_factory=Settings)
    time_limit: float = DEFAULT_TIME_LIMIT  # minutes
    n_threads: int = 1
    scratch: Path | None = None  # where pw.x works; by default the system's temporary folder

    def settings(self) -> dict[str, Any]:
        digests = "".join(each.digest for each in find_potentials().values())
        return self.how.model_dump() | {"potentials": xxhash.xxh3_64_hexdigest(digests.encode())}

    def measure(
        self, crystal: Crystal, force_field: ForceField, cutoffs: Cutoffs | None = None
    ) -> Measured:
        """The cell is used as it is, so give the standard primitive one."""
        cutoffs = cutoffs or self.how.cutoffs(crystal.numbers, find_potentials())
        start = time.monotonic()
        outcome, mended = calculate(
            crystal, self.how, cutoffs, 60 * self.time_limit, self.n_threads, self.scratch
        )
        facts = {"cutoffs": cutoffs, "mended": mended, "seconds": time.monotonic() - start}
        return calculated_values(outcome) | facts

    def suffices(self, stored: Measured, **hints: Any) -> bool:
        # A result with no `moment` had pw.x's default bands and perhaps no spin. It stays good
        # for a crystal that needs no spin.
        if "moment" not in stored and self.how.magnetic(cell_in(stored)):
            return False
        return tuple(stored["cutoffs"]) == hints.get("cutoffs", tuple(stored["cutoffs"]))


def calculated_values(outcome: Outcome) -> Measured:
    message = f"{outcome.fault}. {outcome.message}".strip() if outcome.fault else None
    return cell_values(outcome.crystal) | {
        "energy": outcome.energy,
        "message": message,
        "moment": outcome.moment,
        "potentials": dict(outcome.potentials),
    }
