"""What a calculation depends on, beside its crystal, with an expert's defaults."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.errors import MatformerError
from matformer.numerics.arrays import Floats

# SSSP 1.1 efficiency (Prandini et al. 2018): the wavefunctions' cutoff in Ry. The density's is
# eight times that, but for the elements of `_DUALS`.
_CUTOFFS = {
    30: "Al Ba Br Ca Cs Mg P Rb Re Se Si Sr Tc Te W Zr",
    35: "As B I Mo Pt Rh Ru S Ti V Y",
    40: "Be Ce Cl Cr Dy Er Eu Gd Ge Ho La Li Na Nb Nd Os Pb Pm Pr Sb Sc Sm Tb Tm Yb Zn",
    45: "Au Bi C Co F Kr Lu Ni Pd Ta",
    50: "Ag He Hf Hg In Ne O Tl",
    55: "Cu Ir",
    60: "Ar Cd H K N Sn Xe",
    65: "Mn",
    70: "Ga",
    75: "Po",
    90: "Fe",
    120: "Rn",
}
_DUALS = {4: "Ag Ar Au He Hf Hg Kr Mo Ne Pd Rb Rh Ru Sc Tc Xe", 12: "Fe Mn"}
_CUTOFF_OF, _DUAL_OF = (
    {symbol: value for value, symbols in table.items() for symbol in symbols.split()}
    for table in (_CUTOFFS, _DUALS)
)
OPEN_F_SHELL = {*SYMBOLS[58:70]}  # cerium to thulium
_MAGNETIC = {"Cr", "Mn", "Fe", "Co", "Ni", *OPEN_F_SHELL}
_MAGNETIC_IN_SALTS = {"Ti", "V", "Cu", "Mo", "Ru", "Rh", "Re", "Os", "Ir"}
_ANIONS = {"N", "O", "F", "S", "Cl", "Se", "Br", "I"}


class Cutoffs(NamedTuple):
    wavefunctions: float  # Ry
    density: float


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    full: bool = False  # relax the cell and the atoms; if not, one energy
    ecutwfc: float | None = Field(default=None, gt=5)  # Ry; None: SSSP's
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

    def cutoffs(self, numbers: Iterable[int]) -> Cutoffs:
        """The highest of the elements'. Every phase of a reaction gets its candidate's."""
        symbols = {SYMBOLS[z] for z in numbers}
        own = {s: self.ecutwfc or _CUTOFF_OF.get(s, 60) for s in symbols}
        density = max(cutoff * _DUAL_OF.get(s, 8) for s, cutoff in own.items())
        return Cutoffs(max(own.values()), max(self.ecutrho or density, 4 * max(own.values())))

    def magnetic(self, crystal: Crystal) -> set[str]:
        """The elements that start with a moment, all parallel. With none there is no spin."""
        symbols = {SYMBOLS[z] for z in crystal.numbers}
        found = symbols & (_MAGNETIC | (_MAGNETIC_IN_SALTS if symbols & _ANIONS else set()))
        if not found and np.mean(crystal.numbers == 8) > 0.6 and len(symbols) <= 2:
            is_radical = symbols <= {"O", "Li", "Na", "K", "Rb", "Cs"}  # O2, and superoxides
            found = {"O"} if is_radical else found
        return {"auto": found, "on": found or symbols, "off": set()}[self.spin]

    def k_grid(self, lattice: Floats, rotations: Floats) -> list[int]:
        """Centred on Γ, and equal along any axes that a rotation mixes, or symmetry is lost."""
        lengths = 2 * np.pi * np.linalg.norm(np.linalg.inv(lattice), axis=0)
        counts = np.ceil(lengths / self.k_spacing - 1e-3)
        mixed = (np.abs(lattice @ rotations @ np.linalg.inv(lattice)) > 0.5).any(axis=0)
        for _ in range(2):
            counts = ((mixed | mixed.T) * counts).max(axis=1)
        return [int(n) for n in counts]
