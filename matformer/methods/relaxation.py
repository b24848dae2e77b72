"""The refiner that relaxes a crystal with a force field."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.methods import Measured, NoResult, Refiner, cell_values
from matformer.relaxation.attempts import MAX_ATOMS, relax
from matformer.relaxation.batches import Calculation
from matformer.relaxation.catalogue import METHOD_VERSION
from matformer.relaxation.descent import FORCE_TOLERANCE, Constraints, Relaxed, Termination
from matformer.relaxation.force_field import ForceField
from matformer.relaxation.symmetries import primitive_with_symmetries

TIGHT_TOLERANCE = 0.003  # eV/Å; a force that is left would read as a stiffness


@dataclass(frozen=True)
class Relaxation(Refiner):
    name: ClassVar[str] = "relaxation"
    version: ClassVar[int] = METHOD_VERSION

    tolerance: float = FORCE_TOLERANCE  # eV/Å
    keep_cell: bool = False
    is_guess: bool = True  # if not, it starts at its own volume

    def measure(
        self,
        crystal: Crystal,
        force_field: ForceField,
        ceiling: float = np.inf,
        expected: float = np.inf,
        fixed: list[bool] | None = None,
    ) -> Calculation[Measured]:
        """It gives up over `ceiling`, and tries again over `expected`, in the field's eV/atom.

        `fixed` has three flags an atom, for the fractional coordinates that must stay.
        """
        flags = np.reshape(fixed or [False] * crystal.frac_coords.size, (-1, 3))
        result = yield from relax(
            crystal,
            force_field,
            tolerance=self.tolerance,
            ceiling=ceiling,
            expected=expected,
            is_guess=self.is_guess,
            constraints=Constraints(flags, self.keep_cell) if fixed or self.keep_cell else None,
        )
        return relaxed_values(result) | {"ceiling": ceiling, "fixed": fixed}

    def suffices(self, stored: Measured, **hints: Any) -> bool:
        """One that gave up serves only a run that would have given up too."""
        gave_up = stored.get("ending") == Termination.TOO_HIGH
        is_short = gave_up and stored["ceiling"] < hints.get("ceiling", np.inf)
        return not is_short and stored.get("fixed") == hints.get("fixed")


def tightly_relaxed(
    crystal: Crystal,
    force_field: ForceField,
    max_atoms: int = MAX_ATOMS,
    tolerance: float = TIGHT_TOLERANCE,
) -> Calculation[Relaxed]:
    """For a check: the nearest minimum of the same symmetry, and never another polymorph."""
    if (n_atoms := len(primitive_with_symmetries(crystal)[0].numbers)) > max_atoms:
        raise NoResult(f"Its primitive cell has {n_atoms:,} atoms, over the limit of {max_atoms}.")
    result = yield from relax(crystal, force_field, tolerance=tolerance, is_guess=False)
    if result.ending != Termination.CONVERGED:
        raise NoResult(result.message or f"Its relaxation ended as {result.ending}.")
    return result


def relaxed_values(result: Relaxed) -> Measured:
    """What every refiner that ends in a relaxation measures."""
    return cell_values(result.crystal) | {
        "energy": float(result.energy),
        "ending": str(result.ending),
        "n_steps": result.n_steps,
        "message": result.message,
    }
