"""Harmonic phonons by finite displacements, and following a soft mode down to a stable crystal."""

import logging
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.supercells import symmetric_superlattice
from matformer.crystal.vacuum import shape_in_vacuum
from matformer.methods import (
    Check,
    Column,
    Context,
    Measured,
    NoResult,
    Refiner,
    cell_in,
    cell_values,
)
from matformer.methods.relaxation import relaxed_values, tightly_relaxed
from matformer.phonons.force_constants import bands, harmonic_model, heat_capacity
from matformer.phonons.soft_modes import Mode, frozen, moved, softest_modes
from matformer.relaxation.batches import Calculation, together
from matformer.relaxation.descent import Relaxed
from matformer.relaxation.force_field import ForceField
from matformer.relaxation.published_weights import NEQUIX_FOR_PHONONS
from matformer.relaxation.symmetries import primitive_with_symmetries

log = logging.getLogger(__name__)

CHEAP_ATOMS = 72
LONG_WORK = 50_000  # atoms in all the displaced cells; over this, the user is told beforehand
ROOM_TEMPERATURE = 300  # K
PUSH, SHAKE = 0.25, 0.02  # Å: along a soft mode at most, and at random to free the others
LOOSE_SYMMETRY = 0.03  # Å; what a relaxation with no symmetry leaves of its noise


@dataclass(frozen=True)
class Phonons(Check):
    name: ClassVar[str] = "phonons"
    version: ClassVar[int] = 2
    cost: ClassVar[float] = 20
    verdict: ClassVar[str] = "dynamically_stable"
    preferred_force_field: ClassVar[str] = NEQUIX_FOR_PHONONS
    columns: ClassVar[dict[str, Column]] = {
        "min_frequency": Column(float, "THz", "Lowest phonon frequency; negative if imaginary"),
        "max_frequency": Column(float, "THz", "The highest phonon"),
        "dynamically_stable": Column(bool, "", "No clearly imaginary phonon, at 0 K"),
        "heat_capacity": Column(float, "J/(K mol)", "Harmonic, at 300 K, for a mole of atoms"),
    }

    # Å from an atom to its nearest image: the first that leaves the supercell cheap, or the last.
    lengths: tuple[float, ...] = (10.0, 8.0, 6.0)
    displacement: float = 0.02  # Å
    max_atoms: int = 250  # of the supercell
    threshold: float = -0.3  # THz; it is applied when ranking, so changing it recomputes nothing

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings().items() if name != "threshold"}

    def measure(self, crystal: Crystal, force_field: ForceField) -> Calculation[Measured]:
        if shape_in_vacuum(crystal) == "molecule":
            raise NoResult("It is a molecule in vacuum, which has no phonons. Give a crystal.")
        self._tell_of_long_work(crystal)
        relaxed = yield from tightly_relaxed(crystal, force_field, self.max_atoms)
        cell, symmetries = primitive_with_symmetries(relaxed.crystal)
        forms = [
            symmetric_superlattice(cell.lattice, symmetries.rotations, n) for n in self.lengths
        ]
        sizes = [len(cell.numbers) * int(form.diagonal().prod()) for form in forms]
        at = next((n for n, size in enumerate(sizes) if size <= CHEAP_ATOMS), -1)
        if sizes[at] > self.max_atoms:
            raise NoResult(
                f"Its supercell has {sizes[at]} atoms, and the limit is {self.max_atoms}."
            )
        model = yield from harmonic_model(cell, forms[at], self.displacement)
        modes, drawn = (yield from softest_modes(cell, model)), bands(model)
        return cell_values(cell) | {
            "energy": relaxed.energy,
            "min_frequency": modes[0].frequency,
            "max_frequency": drawn["frequencies"].max(),
            "heat_capacity": heat_capacity(model, ROOM_TEMPERATURE),
            "soft_modes": [
                (mode.frequency, mode.wave_vector, mode.pattern.real, mode.pattern.imag)
                for mode in modes
            ],
            "n_supercell_atoms": sizes[at],
            "bands": drawn,
        }

    def _tell_of_long_work(self, crystal: Crystal) -> None:
        cell, symmetries = primitive_with_symmetries(crystal)
        n_atoms = len(cell.numbers)
        n_displacements = 6 * n_atoms // len(symmetries.rotations)
        if n_atoms <= self.max_atoms and n_atoms * n_displacements > LONG_WORK:
            log.warning(
                "A cell of %s atoms with little symmetry needs about %s displacements for its "
                "phonons. Expect that to take minutes on a CPU.",
                *(n_atoms, f"{n_displacements:,}"),
            )

    def derive(self, crystal: Crystal, measured: Measured, context: Context) -> dict[str, Any]:
        kept = (*self.columns, "bands", "n_supercell_atoms")
        return {name: measured.get(name) for name in kept} | {
            "dynamically_stable": measured["min_frequency"] >= self.threshold,
            "wave_vector": measured["soft_modes"][0][1],
        }

    def caveat(self, crystals: Crystals) -> str | None:
        if 1 not in crystals.numbers:
            return None
        return "Phonons take hydrogen's ordinary mass, also where a file has deuterium or tritium."

    def remedy(self) -> Refiner:
        return SoftMode()


@dataclass(frozen=True)
class SoftMode(Refiner):
    """Distorts along the softest modes, relaxes, and goes on until none is soft."""

    name: ClassVar[str] = "soft-mode"
    version: ClassVar[int] = 2
    cost: ClassVar[float] = 100

    max_rounds: int = 4
    max_atoms: int = 80  # of the distorted cell

    def measure(
        self, crystal: Crystal, force_field: ForceField, measured: Measured | None = None
    ) -> Calculation[Measured]:
        check, lowest = Phonons(), None
        measured = measured or (yield from check.measure(crystal, force_field))
        for n_left in reversed(range(self.max_rounds)):
            modes = [
                Mode(frequency, np.array(wave_vector), np.add(real, np.multiply(1j, imaginary)))
                for frequency, wave_vector, real, imaginary in measured["soft_modes"]
            ]
            # The ground state often has two at once, as Pnma has two kinds of tilt.
            ways = [
                modes[:1],
                *[modes] * (modes[-1].frequency < check.threshold and len(modes) > 1),
            ]
            ends = yield from together(
                [self._descent(cell_in(measured), way, force_field) for way in ways]
            )
            found = min(filter(None, ends), key=lambda end: round(end.energy, 4), default=None)
            if not found or found.energy > measured["energy"] - 1e-5:
                break
            lowest = found
            try:
                measured = (
                    (yield from check.measure(found.crystal, force_field)) if n_left else measured
                )
            except NoResult:
                break
            if measured["min_frequency"] >= check.threshold:
                break
        if lowest is None:
            raise NoResult(
                f"Its soft mode leads to no lower-energy structure of up to {self.max_atoms} atoms."
            )
        return relaxed_values(lowest)

    def _descent(
        self, cell: Crystal, modes: list[Mode], force_field: ForceField
    ) -> Calculation[Relaxed | None]:
        wide, moves = frozen(cell, modes)
        start = moved(wide, PUSH * moves + np.random.default_rng(0).normal(0, SHAKE, moves.shape))
        try:
            free = yield from tightly_relaxed(start, force_field, self.max_atoms)
            tidy, _ = primitive_with_symmetries(free.crystal, LOOSE_SYMMETRY)
            found = yield from tightly_relaxed(tidy, force_field)
        except NoResult:
            return None
        return free if found.energy > free.energy + 2e-4 else found
