"""Refiners, which make a better cell of a crystal, and checks, which give columns about it.

A method is a frozen dataclass whose fields are its settings. It measures one crystal, and knows
nothing of batches, storing, resuming or cores: the runner does that for all.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from matformer.crystal.crystals import Crystal, Crystals
from matformer.energies.corrections import hides_its_u
from matformer.errors import MatformerError
from matformer.numerics.arrays import Floats

if TYPE_CHECKING:
    from matformer.hull import Hull
    from matformer.relaxation.batches import Calculation
    from matformer.relaxation.calibration import EnergyCalibration
    from matformer.relaxation.force_field import ForceField

Measured = dict[str, Any]  # raw results, as values that JSON can hold


class NoResult(MatformerError):
    """Why a method gives nothing for one crystal. It is recorded, and the others go on."""


@dataclass(frozen=True)
class Method:
    name: ClassVar[str]
    version: ClassVar[int] = 1  # raise it when `measure` may answer differently
    uses_force_field: ClassVar[bool] = True
    cost: ClassVar[float] = 1  # in relaxations of the same crystal, which sizes the jobs

    def measure(
        self, crystal: Crystal, force_field: ForceField
    ) -> Calculation[Measured] | Measured:
        """What is stored. To have forces, yield cells, as a `Calculation` does.

        It may take hints about the crystal, as further keywords. A `NoResult` or a
        `ForceFieldFault` is stored as this crystal's failure, and a `MachineFault` is not stored.
        """
        return {}

    def suffices(self, stored: Measured, **hints: Any) -> bool:
        """Whether a result that was measured under other hints serves these too."""
        return True

    def settings(self) -> dict[str, Any]:
        """All that `measure` depends on, beside the crystal and the force field."""
        return asdict(self)


@dataclass(frozen=True)
class Refiner(Method):
    """What it measures has the new cell, as `cell_values` gives it, and its total `energy` in
    eV/atom with no corrections.
    """


class Column(NamedTuple):
    type: type  # float, int, bool or str
    unit: str
    meaning: str


class Context(NamedTuple):
    """What a run knows when it ranks. None of it is stored with what was measured."""

    force_field: str
    hull: Hull | None = None
    formation_energy: float | None = None  # of the crystal, eV/atom on the hull's scale
    calibration: EnergyCalibration | None = None

    def on_scale(self, crystals: Crystals, energies: Floats) -> Floats:
        """Formation energies on the scale `mp-gga`, from the force field's own."""
        found = self.calibration.on_scale(crystals, energies) if self.calibration else [np.nan]
        if np.isnan(found).any():
            if self.calibration and hides_its_u(crystals).any():
                raise NoResult(
                    "A metal with a Hubbard U is too far from any O or F for a reliable energy."
                )
            raise NoResult(
                f"{self.force_field} is not calibrated for these elements. "
                "Run matformer calibrate-force-field."
            )
        return np.asarray(found)


@dataclass(frozen=True)
class Check(Method):
    """Its first setting, if that is text, may follow its name after a colon: `voltage:Li`."""

    columns: ClassVar[dict[str, Column]]
    needs_hull: ClassVar[bool] = False
    verdict: ClassVar[str | None] = None  # a column; where it is false, a crystal ranks lower
    preferred_force_field: ClassVar[str | None] = None  # it serves unless the user names one

    def derive(self, crystal: Crystal, measured: Measured, context: Context) -> dict[str, Any]:
        """The values of its columns. Any others are kept as details, as for drawing.

        A `NoResult` says why there are none, and the entry `NAME_message` why some are lacking.
        """
        return measured

    def caveat(self, crystals: Crystals) -> str | None:
        """What the user should be told once, when these crystals are checked."""
        return None

    def remedy(self) -> Refiner | None:
        """What may make a sound crystal of one that fails the verdict.

        It is given what this check measured, as the hint `measured`.
        """
        return None


def cell_values(crystal: Crystal) -> Measured:
    return {name: values.ravel().tolist() for name, values in crystal._asdict().items()}


def cell_in(measured: Measured) -> Crystal:
    return Crystal(
        np.reshape(measured["lattice"], (3, 3)),
        np.array(measured["numbers"], np.int16),
        np.reshape(measured["frac_coords"], (-1, 3)),
    )
