"""The elastic tensor with relaxed ions, from the stresses of twelve small strains.

A sheet in vacuum has only the constants of its plane, and a wire or a molecule has none.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
from ase import units

import matformer
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.vacuum import laid_flat, shape_in_vacuum
from matformer.methods import Check, Column, Context, Measured, NoResult, cell_in, cell_values
from matformer.methods.relaxation import tightly_relaxed
from matformer.numerics.arrays import Floats
from matformer.relaxation.batches import Calculation, together
from matformer.relaxation.descent import Constraints, StoppingCriteria, Termination, descend
from matformer.relaxation.force_field import Cell, ForceField
from matformer.relaxation.symmetries import Symmetries, primitive_with_symmetries

VOIGT = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)
IN_PLANE = [0, 1, 5]  # xx, yy and xy, in Voigt's order
NEWTONS_A_METRE = 0.1  # in one GPa Å
ION_TOLERANCE = 0.002  # eV/Å; a strain of 1% leaves forces of only some hundredths


@dataclass(frozen=True)
class Elasticity(Check):
    name: ClassVar[str] = "elasticity"
    version: ClassVar[int] = 2
    cost: ClassVar[float] = 8
    verdict: ClassVar[str] = "elastically_stable"
    columns: ClassVar[dict[str, Column]] = {
        "elastic_bulk_modulus": Column(float, "GPa", "Hill average; null if elastically unstable"),
        "elastic_shear_modulus": Column(float, "GPa", "Hill average; null if elastically unstable"),
        "elastically_stable": Column(bool, "", "Meets the Born stability criteria"),
        "network_bulk_modulus": Column(float, "GPa", "Predicted by mp-bulk-modulus"),
        "network_shear_modulus": Column(float, "GPa", "Predicted by mp-shear-modulus"),
    }

    strain: float = 0.01
    max_atoms: int = 200

    def measure(self, crystal: Crystal, force_field: ForceField) -> Calculation[Measured]:
        _require_bulk_or_sheet(crystal)
        relaxed = yield from tightly_relaxed(crystal, force_field, self.max_atoms)
        cell, _ = primitive_with_symmetries(relaxed.crystal)
        if _require_bulk_or_sheet(cell) == "sheet":
            cell, height = laid_flat(cell)
            tensor = yield from self._tensor(cell, IN_PLANE)
            return cell_values(cell) | {"in_plane_tensor": tensor * height * NEWTONS_A_METRE}
        return cell_values(cell) | {"tensor": (yield from self._tensor(cell, [*range(6)]))}

    def _tensor(self, cell: Crystal, axes: list[int]) -> Calculation[Floats]:
        """GPa, for these of Voigt's six components."""
        strains = [sign * self.strain * axis for axis in np.eye(6)[axes] for sign in (1, -1)]
        stresses = np.array((yield from together([_stress(cell, each) for each in strains])))
        tensor = (stresses[::2] - stresses[1::2])[:, axes] / (2 * self.strain)
        return np.asarray((tensor + tensor.T) / 2)

    def derive(self, crystal: Crystal, measured: Measured, context: Context) -> dict[str, Any]:
        """The details have the tensor in GPa and Voigt's order, in the axes of their `lattice`."""
        from pymatgen.analysis.elasticity import ElasticTensor

        if "in_plane_tensor" in measured:
            return _sheet_values(measured)
        is_stable = bool(np.linalg.eigvalsh(measured["tensor"]).min() > 0)
        tensor, cells = ElasticTensor.from_voigt(measured["tensor"]), [cell_in(measured)]
        values = {"elastically_stable": is_stable, "lattice": measured["lattice"]}
        values["tensor"] = np.round(measured["tensor"], 2) + 0.0
        for kind, mean in (("bulk", "k_vrh"), ("shear", "g_vrh")):
            opinion = _network(kind).predict_crystals(Crystals.stack(cells), [""])
            values[f"network_{kind}_modulus"] = opinion["value"][0]
            values[f"elastic_{kind}_modulus"] = getattr(tensor, mean) if is_stable else None
        return values


def _require_bulk_or_sheet(crystal: Crystal) -> str | None:
    if (shape := shape_in_vacuum(crystal)) not in (None, "sheet"):
        raise NoResult(
            f"It is a {shape} in vacuum, which has no elastic moduli. Give a bulk crystal or sheet."
        )
    return shape


def _sheet_values(measured: Measured) -> dict[str, Any]:
    """Born's criterion in two dimensions. Moduli in GPa would depend on the vacuum's width."""
    tensor = np.array(measured["in_plane_tensor"])
    constants = {"C11": (0, 0), "C22": (1, 1), "C12": (0, 1), "C66": (2, 2)}
    listed = ", ".join(f"{name} {tensor[at]:.0f}" for name, at in constants.items())
    return {
        "elastically_stable": bool(np.linalg.eigvalsh(tensor).min() > 0),
        "elasticity_message": "It is a sheet in vacuum, which has no bulk or shear modulus. "
        f"Its in-plane constants are {listed} N/m.",
        "lattice": measured["lattice"],
        "in_plane_tensor": tensor.round(2) + 0.0,
    }


@cache
def _network(kind: str) -> Any:
    return matformer.load(f"mp-{kind}-modulus", device="cpu")


def _stress(crystal: Crystal, strain: Floats) -> Calculation[Floats]:
    """GPa, once the atoms have settled in the strained cell. Both are in Voigt's order."""
    half = np.zeros((3, 3))
    half[VOIGT] = strain / 2
    strained = crystal._replace(lattice=crystal.lattice @ (np.eye(3) + half + half.T))
    symmetries = Symmetries.of(strained)
    settled = yield from descend(
        Cell(strained, symmetries),
        StoppingCriteria((0, np.inf), tolerance=ION_TOLERANCE),
        Constraints(np.zeros(crystal.frac_coords.shape, bool), keeps_cell=True),
    )
    if settled.ending != Termination.CONVERGED:
        raise NoResult("The relaxation of a strained cell did not converge.")
    answer = yield Cell(settled.crystal, symmetries)
    volume = abs(np.linalg.det(strained.lattice))
    return symmetries.tensor(answer.virial)[VOIGT] / volume / units.GPa
