"""Harmonic phonons by finite displacements, and following a soft mode down to a stable crystal.

A frequency is exact only at the wave vectors that fit the supercell. Where interpolation between
those turns imaginary, the mode is frozen into a cell that does fit it, and counts only if the
forces there agree.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from ase import units
from ase.data import atomic_masses

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.crystal.supercells import (
    commensurate_superlattice,
    reduced_matrix,
    repeated,
    symmetric_superlattice,
)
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
from matformer.numerics.arrays import Floats
from matformer.relaxation.batches import Calculation
from matformer.relaxation.force_field import Cell, ForceField
from matformer.relaxation.symmetries import Symmetries, primitive_with_symmetries

THZ = units.s / (2e12 * np.pi)  # of the root of a stiffness over a mass, in eV, Å and amu
MESHES = (4, 3)  # of the wave vectors at which soft modes are looked for
N_PROBED = 3
ROOM_TEMPERATURE = 300  # K
N_BAND_POINTS = 90
PUSH, SHAKE = 0.25, 0.02  # Å: along a soft mode at most, and at random to free the others
LOOSE_SYMMETRY = 0.03  # Å; what a relaxation with no symmetry leaves of its noise


class Mode(NamedTuple):
    frequency: float  # THz; an imaginary one is negative
    wave_vector: Floats  # in fractions of the reciprocal cell
    pattern: np.ndarray  # (n_atoms, 3) complex displacements, in phonopy's phase


@dataclass(frozen=True)
class Phonons(Check):
    name: ClassVar[str] = "phonons"
    cost: ClassVar[float] = 20
    verdict: ClassVar[str] = "dynamically_stable"
    columns: ClassVar[dict[str, Column]] = {
        "min_frequency": Column(float, "THz", "The lowest phonon; an imaginary one is negative"),
        "max_frequency": Column(float, "THz", "The highest phonon"),
        "dynamically_stable": Column(bool, "", "No clearly imaginary phonon, at 0 K"),
        "heat_capacity": Column(float, "J/(K mol)", "Harmonic, at 300 K, for a mole of atoms"),
    }

    length: float = 8.0  # Å from an atom to its nearest image in the supercell
    displacement: float = 0.02  # Å
    max_atoms: int = 400  # of the supercell
    threshold: float = -0.3  # THz; it is applied when ranking, so changing it recomputes nothing

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings().items() if name != "threshold"}

    def measure(self, crystal: Crystal, force_field: ForceField) -> Calculation[Measured]:
        relaxed = yield from tightly_relaxed(crystal, force_field, self.max_atoms)
        cell, symmetries = primitive_with_symmetries(relaxed.crystal)
        phonons = yield from self._force_constants(cell, symmetries)
        softest = yield from self._softest_mode(cell, phonons)
        mesh = phonons.run_mesh(25.0, shift=[0.5] * 3)
        thermal = phonons.run_thermal_properties(temperatures=[ROOM_TEMPERATURE], pretend_real=True)
        bands = _bands(cell, phonons)
        return cell_values(cell) | {
            "energy": relaxed.energy,
            "min_frequency": softest.frequency,
            "max_frequency": max(mesh.frequencies.max(), np.max(bands["frequencies"])),
            "heat_capacity": thermal.heat_capacity[0] / len(cell.numbers),
            "soft_mode": {
                "wave_vector": softest.wave_vector,
                "pattern": [softest.pattern.real, softest.pattern.imag],
            },
            "n_supercell_atoms": len(phonons.supercell),
            "bands": bands,
        }

    def derive(self, crystal: Crystal, measured: Measured, context: Context) -> dict[str, Any]:
        kept = (*self.columns, "bands", "n_supercell_atoms")
        return {name: measured.get(name) for name in kept} | {
            "dynamically_stable": measured["min_frequency"] >= self.threshold,
            "wave_vector": measured["soft_mode"]["wave_vector"],
        }

    def remedy(self) -> Refiner:
        return SoftMode()

    def _force_constants(self, cell: Crystal, symmetries: Symmetries) -> Calculation[Any]:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms

        form = symmetric_superlattice(cell.lattice, symmetries.rotations, self.length)
        if (n_atoms := len(cell.numbers) * int(form.diagonal().prod())) > self.max_atoms:
            raise NoResult(
                f"Its supercell has {n_atoms:,} atoms, over the limit of {self.max_atoms}."
            )
        atoms = PhonopyAtoms(
            symbols=[SYMBOLS[z] for z in cell.numbers],
            masses=atomic_masses[cell.numbers],
            cell=cell.lattice,
            scaled_positions=cell.frac_coords,
        )
        phonons = Phonopy(atoms, reduced_matrix(cell.lattice, form).T, primitive_matrix="P")
        # Along the axes a displacement leaves the most symmetry, which spares the force field work.
        phonons.generate_displacements(self.displacement, is_diagonal=False)
        displaced = [
            Crystal(each.cell, each.numbers.astype(np.int16), each.scaled_positions)
            for each in phonons.supercells_with_displacements
        ]
        cells = [Cell(each, Symmetries.of(each)) for each in displaced]
        answers = yield cells
        phonons.forces = [
            c.symmetries.vectors(a.forces) for c, a in zip(cells, answers, strict=True)
        ]
        phonons.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
        phonons.symmetrize_force_constants(show_drift=False)
        return phonons

    def _softest_mode(self, cell: Crystal, phonons: Any) -> Calculation[Mode]:
        from phonopy.harmonic.dynmat_to_fc import get_commensurate_points

        exact = _lowest_modes(cell, phonons, get_commensurate_points(phonons.supercell_matrix))
        meshes = [phonons.run_mesh([n] * 3, is_gamma_center=True).qpoints for n in MESHES]
        between = _lowest_modes(cell, phonons, np.concatenate(meshes))
        doubted = [mode for mode in between if mode.frequency < min(exact[0].frequency, 0) - 0.01]
        waves = [_frozen(cell, mode) for mode in doubted[:N_PROBED]]
        pushed = [
            Cell(_moved(wide, sign * self.displacement * moves), Symmetries.none(len(moves)))
            for wide, moves in waves
            for sign in (1, -1)
        ]
        answers = (yield pushed) if pushed else []
        found = [exact[0]]
        for n, (wide, moves) in enumerate(waves):
            pull = (answers[2 * n + 1].forces - answers[2 * n].forces) / (2 * self.displacement)
            square = (pull * moves).sum() / (atomic_masses[wide.numbers] @ moves**2).sum()
            found.append(doubted[n]._replace(frequency=np.sign(square) * abs(square) ** 0.5 * THZ))
        softest = min(found, key=lambda mode: mode.frequency)
        return softest._replace(frequency=round(float(softest.frequency), 3) + 0.0)


@dataclass(frozen=True)
class SoftMode(Refiner):
    """Distorts along the softest mode, relaxes, and goes on until no mode is soft."""

    name: ClassVar[str] = "soft-mode"
    cost: ClassVar[float] = 100

    max_rounds: int = 4
    max_atoms: int = 80  # of the distorted cell

    def measure(
        self, crystal: Crystal, force_field: ForceField, measured: Measured | None = None
    ) -> Calculation[Measured]:
        check, lowest = Phonons(), None
        measured = measured or (yield from check.measure(crystal, force_field))
        generator = np.random.default_rng(0)
        for n_left in reversed(range(self.max_rounds)):
            soft = measured["soft_mode"]
            real, imaginary = np.array(soft["pattern"])
            mode = Mode(0, np.array(soft["wave_vector"]), real + 1j * imaginary)
            wide, moves = _frozen(cell_in(measured), mode)
            start = _moved(wide, PUSH * moves + generator.normal(0, SHAKE, moves.shape))
            try:
                free = yield from tightly_relaxed(start, force_field, self.max_atoms)
                tidy, _ = primitive_with_symmetries(free.crystal, LOOSE_SYMMETRY)
                found = yield from tightly_relaxed(tidy, force_field)
                found = free if found.energy > free.energy + 2e-4 else found
                if found.energy > measured["energy"] - 1e-5:
                    raise NoResult("Its soft mode leads to no lower crystal.")
                lowest = found
                if n_left:
                    measured = yield from check.measure(found.crystal, force_field)
            except NoResult:
                if lowest is None:
                    raise
                break
            if measured["min_frequency"] >= check.threshold:
                break
        assert lowest
        return relaxed_values(lowest)


def _lowest_modes(cell: Crystal, phonons: Any, wave_vectors: Floats) -> list[Mode]:
    """One at each wave vector, the softest first."""
    found = phonons.run_qpoints(wave_vectors, with_eigenvectors=True)
    patterns = found.eigenvectors[:, :, 0].reshape(len(wave_vectors), -1, 3)
    patterns = patterns / np.sqrt(atomic_masses[cell.numbers])[:, None]
    modes = map(Mode, found.frequencies[:, 0], wave_vectors, patterns)
    return sorted(modes, key=lambda mode: (round(mode.frequency, 3), *np.abs(mode.wave_vector)))


def _frozen(cell: Crystal, mode: Mode) -> tuple[Crystal, Floats]:
    """The smallest cell that the mode fits, and its atoms' moves, of which the largest is 1."""
    wide = repeated(cell, commensurate_superlattice(cell.lattice, mode.wave_vector))
    places = wide.frac_coords @ wide.lattice @ np.linalg.inv(cell.lattice)
    wave = mode.pattern.repeat(len(places) // len(cell.numbers), axis=0)
    wave = wave * np.exp(2j * np.pi * places @ mode.wave_vector)[:, None]
    moves = (wave * np.exp(-1j * np.angle(wave.flat[np.abs(wave).argmax()]))).real
    return wide, moves / np.linalg.norm(moves, axis=1).max()


def _moved(crystal: Crystal, moves: Floats) -> Crystal:
    return crystal._replace(
        frac_coords=crystal.frac_coords + moves @ np.linalg.inv(crystal.lattice)
    )


def _bands(cell: Crystal, phonons: Any) -> Measured:
    """Along the standard path (Setyawan and Curtarolo 2010), interpolated."""
    from ase.cell import Cell as Lattice

    path = Lattice(cell.lattice).bandpath(npoints=N_BAND_POINTS)
    distances, ticks, labels = path.get_linear_kpoint_axis()
    return {
        "distances": distances.round(4),
        "ticks": np.round(ticks, 4),
        "labels": [label.replace("G", "Γ") for label in labels],
        "frequencies": phonons.run_qpoints(path.kpts).frequencies.T.round(2),
    }
