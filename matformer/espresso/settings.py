"""What a calculation depends on, beside its crystal, with an expert's defaults."""

from collections.abc import Iterable, Sequence
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.errors import MatformerError
from matformer.espresso.potentials import Potentials
from matformer.espresso.spin import OPEN_F_SHELL, possibly_magnetic
from matformer.espresso.sssp import Cutoffs, usual_cutoffs
from matformer.numerics.arrays import Floats

__all__ = ["OPEN_F_SHELL", "Cutoffs", "Settings"]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    full: bool = False  # relax the cell and the atoms; if not, one energy
    ecutwfc: float | None = Field(default=None, gt=5)  # Ry; None: what the potentials need
    ecutrho: float | None = Field(default=None, gt=20)
    k_spacing: float = Field(default=0.22, gt=0.01)  # 1/Å, with the 2π
    smearing: Literal["cold", "gaussian", "methfessel-paxton", "fermi-dirac"] = "cold"
    degauss: float = Field(default=0.02, gt=0)  # Ry
    spin: Literal["auto", "on", "off"] = "auto"
    electron_maxstep: int = Field(default=80, gt=0)
    nstep: int = Field(default=50, gt=0)  # of the ions

    @classmethod
    def parsed(cls, changes: Sequence[str], *, full: bool = False) -> Self:
        """From texts such as `k_spacing=0.15`."""
        pairs = (change.partition("=") for change in changes)
        try:
            return cls.model_validate({"full": full} | {k.strip(): v.strip() for k, _, v in pairs})
        except ValidationError as error:
            first, names = error.errors()[0], ", ".join(list(cls.model_fields)[1:])
            raise MatformerError(
                f"The DFT setting '{first['loc'][0]}' is wrong: {first['msg']}. "
                f"Give NAME=VALUE, for any of: {names}."
            ) from None

    def cutoffs(self, numbers: Iterable[int], potentials: Potentials | None = None) -> Cutoffs:
        """The highest that these elements' potentials need, which by default are SSSP's.

        Every phase of a reaction gets its candidate's.
        """
        given = {z: each.cutoffs for z, each in (potentials or {}).items()}
        needed = [given.get(z) or usual_cutoffs(z) for z in set(numbers)]
        if self.ecutwfc:
            duals = (each.density / each.wavefunctions for each in needed)
            needed = [Cutoffs(self.ecutwfc, self.ecutwfc * dual) for dual in duals]
        wavefunctions, density = (max(column) for column in zip(*needed, strict=True))
        return Cutoffs(wavefunctions, max(self.ecutrho or density, 4 * wavefunctions))

    def magnetic(self, crystal: Crystal) -> set[str]:
        """The elements that start with a moment, all parallel. With none there is no spin."""
        symbols, found = {SYMBOLS[z] for z in crystal.numbers}, possibly_magnetic(crystal)
        return {"auto": found, "on": found or symbols, "off": set()}[self.spin]

    def k_grid(self, lattice: Floats, rotations: Floats) -> list[int]:
        """Centred on Γ, and equal along any axes that a rotation mixes, or symmetry is lost."""
        lengths = 2 * np.pi * np.linalg.norm(np.linalg.inv(lattice), axis=0)
        counts = np.ceil(lengths / self.k_spacing - 1e-3)
        mixed = (np.abs(lattice @ rotations @ np.linalg.inv(lattice)) > 0.5).any(axis=0)
        for _ in range(2):
            counts = ((mixed | mixed.T) * counts).max(axis=1)
        return [int(n) for n in counts]
