"""The text of pw.x's input, and what its output says. Only numbers and fixed words go in."""

import re
from collections.abc import Mapping
from enum import StrEnum
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from ase import units
from ase.data import atomic_masses

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.espresso.settings import Cutoffs, Settings
from matformer.relaxation.symmetries import Symmetries

INPUT, OUTPUT = "pw.in", "pw.out"

Changes = Mapping[str, bool | float | str]  # by the names of pw.x
_NUMBER = r"[-+]?\d+\.\d+"
_ROW = re.compile(rf"({_NUMBER})\s+({_NUMBER})\s+({_NUMBER})")


class Fault(StrEnum):
    ELECTRONS = "the electrons did not converge"
    IONS = "the relaxation did not converge"
    DIAGONALISATION = "the diagonalisation failed"
    SYMMETRY = "its symmetry was lost"
    ERROR = "pw.x stopped with an error"
    CUT_SHORT = "pw.x was cut short"


_SIGNS = {
    "convergence NOT achieved": Fault.ELECTRONS,
    "maximum number of steps has been reached|bfgs failed|history already reset": Fault.IONS,
    r"Error in routine\s+(?:[cr]diaghg|c_bands|.egterg)": Fault.DIAGONALISATION,
    r"Error in routine\s+(?:checkallsym|sym_rho|d_matrix)": Fault.SYMMETRY,
    "Error in routine": Fault.ERROR,
    "Maximum CPU time exceeded|stopped by user request": Fault.CUT_SHORT,
}


class Outcome(NamedTuple):
    crystal: Crystal  # the last that was reached
    energy: float | None = None  # eV/atom; only if all converged
    fault: Fault | None = None
    message: str = ""


def potential_name(number: int) -> str:
    return f"{SYMBOLS[number]}.upf"


def input_text(
    crystal: Crystal, settings: Settings, cutoffs: Cutoffs, changes: Changes = MappingProxyType({})
) -> str:
    """Its potentials lie beside it, under `potential_name`, and it writes no wavefunctions."""
    kinds, n_atoms = list(dict.fromkeys(crystal.numbers.tolist())), len(crystal.numbers)
    magnetic = settings.magnetic(crystal)
    moments = {
        f"starting_magnetization({n})": 0.5 if SYMBOLS[z] in magnetic else 0.05
        for n, z in enumerate(kinds, 1)
    }
    lists: dict[str, Changes] = {
        "CONTROL": {
            "calculation": "vc-relax" if settings.full else "scf",
            "pseudo_dir": ".",
            "outdir": "scratch",
            "disk_io": "none",
            "nstep": settings.nstep,
            "etot_conv_thr": 5e-5 * n_atoms,
            "forc_conv_thr": 1e-3,
        },
        "SYSTEM": {
            "ibrav": 0,
            "nat": n_atoms,
            "ntyp": len(kinds),
            "ecutwfc": cutoffs.wavefunctions,
            "ecutrho": cutoffs.density,
            "occupations": "smearing",
            "smearing": settings.smearing,
            "degauss": settings.degauss,
            "nosym": False,
            **({"nspin": 2, **moments} if magnetic else {}),
        },
        "ELECTRONS": {
            "conv_thr": (1e-8 if settings.full else 2e-6) * n_atoms,
            "electron_maxstep": settings.electron_maxstep,
            "mixing_beta": 0.4 if magnetic else 0.6,
            "mixing_mode": "plain",
            "diagonalization": "david",
        },
    }
    lists |= {"IONS": {}, "CELL": {"press_conv_thr": 1.0}} if settings.full else {}
    lines = []
    for name, values in lists.items():
        lines += [
            f"&{name}",
            *(f"  {k} = {_fortran(changes.get(k, v))}" for k, v in values.items()),
            "/",
        ]
    grid = settings.k_grid(crystal.lattice, Symmetries.of(crystal).rotations)
    places = zip(crystal.numbers, crystal.frac_coords, strict=True)
    lines += [
        "ATOMIC_SPECIES",
        *(f"{SYMBOLS[z]} {atomic_masses[z]:.4f} {potential_name(z)}" for z in kinds),
        "CELL_PARAMETERS angstrom",
        *map(_row, crystal.lattice),
        "ATOMIC_POSITIONS crystal",
        *(f"{SYMBOLS[z]:2} {_row(place)}" for z, place in places),
        "K_POINTS automatic",
        "{} {} {} 0 0 0".format(*grid),
    ]
    return "\n".join(lines) + "\n"


def read_output(text: str, start: Crystal, settings: Settings, cutoffs: Cutoffs) -> Outcome:
    """`JOB DONE` follows many failures too, so an energy needs every sign of success."""
    crystal, n_atoms = _last_cell(text, start), len(start.numbers)
    for sign, fault in _SIGNS.items():
        if re.search(sign, text):
            said = re.search(r"Error in routine[^\n]*\n[^\n]*", text)
            return Outcome(crystal, None, fault, " ".join(said[0].split()) if said else "")
    energies = re.findall(rf"^!\s+total energy\s+=\s+({_NUMBER}) Ry", text, re.MULTILINE)
    ending = text.rpartition("End final coordinates")[2] if settings.full else text
    is_whole = "convergence has been achieved" in ending and "JOB DONE" in ending
    if not is_whole and "Final scf calculation" in ending and "JOB DONE" in ending:
        return Outcome(crystal, None, Fault.IONS)  # no step was left for the final energy
    if not (energies and is_whole and settings.full == ("bfgs converged" in text)):
        return Outcome(crystal, None, Fault.CUT_SHORT)
    names = "number of atoms/cell", "kinetic-energy cutoff", "charge density cutoff"
    stated = (re.search(rf"{name}\s*=\s*([\d.]+)", text) for name in names)
    if not np.allclose([float(each[1]) if each else 0 for each in stated], [n_atoms, *cutoffs]):
        return Outcome(start, None, Fault.ERROR, "The output is of other atoms or other cutoffs.")
    return Outcome(crystal, float(energies[-1]) * units.Ry / n_atoms)


def _last_cell(text: str, start: Crystal) -> Crystal:
    _, found, rest = text.rpartition("CELL_PARAMETERS (angstrom)")
    rows = np.array(_ROW.findall(rest)[: 3 + len(start.numbers)], float)
    is_whole = found and len(rows) == 3 + len(start.numbers)
    return Crystal(rows[:3], start.numbers, rows[3:]) if is_whole else start


def _row(values: np.ndarray) -> str:
    return " ".join(f"{value:16.12f}" for value in values)


def _fortran(value: bool | float | str) -> str:
    if isinstance(value, bool):
        return ".true." if value else ".false."
    return f"'{value}'" if isinstance(value, str) else f"{value:.6g}"
