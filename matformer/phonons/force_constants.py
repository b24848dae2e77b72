"""phonopy's force constants, with the forces of many displacements from one batch."""

import logging
import time
from typing import Any

import numpy as np
from ase.data import atomic_masses

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.crystal.supercells import reduced_matrix
from matformer.numerics.arrays import Floats, Ints
from matformer.relaxation.batches import Calculation
from matformer.relaxation.force_field import Cell
from matformer.relaxation.symmetries import Symmetries

log = logging.getLogger(__name__)

N_BAND_POINTS = 90
PART_ATOMS = 4000  # in the displaced cells that are asked for at once
SECONDS_BETWEEN_LINES = 10.0


def harmonic_model(cell: Crystal, form: Ints, displacement: float) -> Calculation[Any]:
    """A `Phonopy` of a primitive cell, from the supercell that `form` makes of it."""
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    atoms = PhonopyAtoms(
        symbols=[SYMBOLS[z] for z in cell.numbers],
        masses=atomic_masses[cell.numbers],
        cell=cell.lattice,
        scaled_positions=cell.frac_coords,
    )
    model = Phonopy(atoms, reduced_matrix(cell.lattice, form).T, primitive_matrix="P")
    # Along the axes a displacement leaves the most symmetry, which spares the force field work.
    model.generate_displacements(displacement, is_diagonal=False)
    displaced = [
        Crystal(each.cell, each.numbers.astype(np.int16), each.scaled_positions)
        for each in model.supercells_with_displacements
    ]
    model.forces = yield from _forces(displaced)
    model.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
    model.symmetrize_force_constants(show_drift=False)
    return model


def _forces(displaced: list[Crystal]) -> Calculation[list[Floats]]:
    """The forces in each cell. If they take long, it says how long."""
    n_atoms, forces = len(displaced[0].numbers), list[Floats]()
    size = max(1, PART_ATOMS // n_atoms)
    started = told = time.monotonic()
    for first in range(0, len(displaced), size):
        if first and (now := time.monotonic()) - told >= SECONDS_BETWEEN_LINES:
            told, seconds_left = now, (now - started) * (len(displaced) - first) / first
            log.info(
                "Phonons in a cell of %s atoms: %s of %s displacements, about %.1f min left.",
                *(n_atoms, f"{first:,}", f"{len(displaced):,}", seconds_left / 60),
            )
        cells = [Cell(each, Symmetries.of(each)) for each in displaced[first : first + size]]
        answers = yield cells
        forces += [c.symmetries.vectors(a.forces) for c, a in zip(cells, answers, strict=True)]
    return forces


def heat_capacity(model: Any, temperature: float) -> float:
    """J/K for a mole of atoms. An imaginary mode counts as a real one, which is fully excited."""
    n_atoms = len(model.primitive)
    model.run_mesh([12 if n_atoms <= 12 else 6] * 3, is_gamma_center=True)
    found = model.run_thermal_properties(
        temperatures=[temperature], pretend_real=True, exclude_gamma_acoustic=True
    )
    return float(found.heat_capacity[0] / n_atoms)


def bands(model: Any) -> dict[str, Any]:
    """Along the standard path (Setyawan and Curtarolo 2010), interpolated."""
    from ase.cell import Cell as Lattice

    path = Lattice(model.primitive.cell).bandpath(npoints=N_BAND_POINTS)
    distances, ticks, labels = path.get_linear_kpoint_axis()
    return {
        "distances": distances.round(4),
        "ticks": np.round(ticks, 4),
        "labels": [label.replace("G", "Γ") for label in labels],
        "frequencies": model.run_qpoints(path.kpts).frequencies.T.round(2),
    }
