"""The force field of a run: which one, where it works, and how its energies are read."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from matformer.numerics.devices import choose_device
from matformer.numerics.hardware import use_threads
from matformer.relaxation.batches import BATCH_ATOMS
from matformer.relaxation.calculators import CalculatorForceField
from matformer.relaxation.calibration import EnergyCalibration, energy_calibration
from matformer.relaxation.catalogue import force_field_version, open_force_field
from matformer.relaxation.force_field import ForceField
from storage.disk.workspace import Workspace

GPU_FACTOR = 10  # times the atoms in a job, and in a batch, that it takes to fill a GPU

_loading = threading.Lock()


@dataclass(frozen=True)
class ForceFieldChoice:
    """A force field by its name, or an ASE calculator, which works in this process alone."""

    name: str
    device: str = "auto"
    calculator: Any = None

    def check(self) -> None:
        if self.calculator is None:
            force_field_version(self.name)
        else:
            self.open()

    def open(self) -> ForceField:
        if self.calculator is not None:
            return CalculatorForceField(self.name, lambda: self.calculator)
        with _loading:
            use_threads(1)
            return _opened(self.name, self.device)

    def batch_atoms(self) -> int:
        return BATCH_ATOMS * (GPU_FACTOR if choose_device(self.device).type == "cuda" else 1)

    def calibration(self, workspace: Workspace) -> EnergyCalibration | None:
        """None if its energies were never put on the scale `mp-gga`."""
        return energy_calibration(self.name)


def choose_force_field(name: str, device: str, calculator: Any = None) -> ForceFieldChoice:
    """What the options `force_field` and `device` mean."""
    if calculator is None:
        return ForceFieldChoice(name, device)
    return ForceFieldChoice(type(calculator).__name__, device, calculator)


@lru_cache(maxsize=4)
def _opened(name: str, device: str) -> ForceField:
    return open_force_field(name, device)
