"""Any ASE calculator as a force field. It answers one cell at a time."""

import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from matformer.errors import MatformerError
from matformer.numerics.gpu_faults import is_gpu_fault, is_out_of_memory
from matformer.relaxation.force_field import Cell, ForceFieldFault, SinglePoint


class CalculatorForceField:
    numbers: Collection[int] | None = None

    def __init__(self, name: str, make: Callable[[], Any]) -> None:
        """A calculator keeps state, so `make` is called once in each thread."""
        self.name, self._make, self._own = name, make, threading.local()
        self._calculator()

    def respond(self, cells: Sequence[Cell]) -> list[SinglePoint | ForceFieldFault]:
        return [self._respond(cell) for cell in cells]

    def _calculator(self) -> Any:
        if not hasattr(self._own, "calculator"):
            calculator = self._make()
            offered = getattr(calculator, "implemented_properties", ())
            if lacking := [name for name in ("energy", "forces", "stress") if name not in offered]:
                raise MatformerError(
                    f"The force field {self.name} gives no {' or '.join(lacking)}. Give an ASE "
                    "calculator with energy, forces and stress."
                )
            self._own.calculator = calculator
        return self._own.calculator

    def _respond(self, cell: Cell) -> SinglePoint | ForceFieldFault:
        from ase import Atoms

        lattice, numbers, frac_coords = cell.crystal
        atoms = Atoms(numbers, cell=lattice, scaled_positions=frac_coords, pbc=True)
        atoms.calc = self._calculator()
        try:
            virial = np.asarray(atoms.get_stress(voigt=False), float) * atoms.get_volume()
            forces = np.asarray(atoms.get_forces(), float)
            return SinglePoint(float(atoms.get_potential_energy()), forces, virial)
        except Exception as error:  # calculators raise what they like, as for a lacking element
            if is_gpu_fault(error) or is_out_of_memory(error) or isinstance(error, OSError):
                raise  # the machine's fault, which must not be stored as this cell's
            return ForceFieldFault(
                " ".join(f"{self.name}: {type(error).__name__}: {error}".split())
            )
