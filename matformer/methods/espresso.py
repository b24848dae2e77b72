"""The refiner that gives a crystal its DFT energy, from Quantum ESPRESSO."""

import time
from dataclasses import dataclass, field
from typing import Any, ClassVar

import xxhash

from matformer.choices import DEFAULT_TIME_LIMIT
from matformer.crystal.crystals import Crystal
from matformer.espresso.files import Outcome
from matformer.espresso.installation import find_potentials
from matformer.espresso.running import calculate
from matformer.espresso.settings import Cutoffs, Settings
from matformer.methods import Measured, Refiner, cell_values
from matformer.relaxation.force_field import ForceField


@dataclass(frozen=True)
class Espresso(Refiner):
    name: ClassVar[str] = "espresso"
    uses_force_field: ClassVar[bool] = False
    cost: ClassVar[float] = 1000

    how: Settings = field(default_factory=Settings)
    time_limit: float = DEFAULT_TIME_LIMIT  # minutes
    n_threads: int = 1

    def settings(self) -> dict[str, Any]:
        digests = "".join(each.digest for each in find_potentials().values())
        return self.how.model_dump() | {"potentials": xxhash.xxh3_64_hexdigest(digests.encode())}

    def measure(
        self, crystal: Crystal, force_field: ForceField, cutoffs: Cutoffs | None = None
    ) -> Measured:
        """The cell is used as it is, so give the standard primitive one."""
        cutoffs, start = cutoffs or self.how.cutoffs(crystal.numbers), time.monotonic()
        outcome, mended = calculate(
            crystal, self.how, cutoffs, 60 * self.time_limit, self.n_threads
        )
        facts = {"cutoffs": cutoffs, "mended": mended, "seconds": time.monotonic() - start}
        return calculated_values(outcome) | facts

    def suffices(self, stored: Measured, **hints: Any) -> bool:
        return tuple(stored["cutoffs"]) == hints.get("cutoffs", tuple(stored["cutoffs"]))


def calculated_values(outcome: Outcome) -> Measured:
    message = f"{outcome.fault}. {outcome.message}".strip() if outcome.fault else None
    return cell_values(outcome.crystal) | {"energy": outcome.energy, "message": message}
