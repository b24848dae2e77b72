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
from matformer.espresso.bands import count_bands, has_enough_bands, moment_in, more_bands
from matformer.espresso.comparing import differences, potentials_in
from matformer.espresso.launching import COPIES_CURE, has_copies, last_run
from matformer.espresso.potentials import Potentials, count_electrons
from matformer.espresso.settings import Cutoffs, Settings
from matformer.espresso.spin import starting_share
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
    BANDS = "there were too few bands"
    OTHER = "the output is of another calculation"
    COPIES = "the launcher started separate copies of pw.x, which wrote into one file"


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
    moment: float | None = None  # μB a cell; None without spin
    potentials: Mapping[str, str] = MappingProxyType({})  # the MD5 sum of each element's


def potential_name(number: int) -> str:
    return f"{SYMBOLS[number]}.upf"


def input_text(
    crystal: Crystal,
    settings: Settings,
    cutoffs: Cutoffs,
    changes: Changes = MappingProxyType({}),
    potentials: Potentials = MappingProxyType({}),
) -> str:
    """The input for one crystal. `potentials`, by default SSSP's, decide how many bands it has.

    Their files must lie beside it, under `potential_name`. It writes no wavefunctions.
    """
    kinds, n_atoms = list(dict.fromkeys(crystal.numbers.tolist())), len(crystal.numbers)
    magnetic = settings.magnetic(crystal)
    shares = {symbol: starting_share(symbol, crystal) for symbol in magnetic}
    moments = {
        f"starting_magnetization({n})": shares.get(SYMBOLS[z], 0.05) for n, z in enumerate(kinds, 1)
    }
    lists: dict[str, Changes] = {
        "CONTROL": {
            "calculation": "vc-relax" if settings.full else "scf",
            "pseudo_dir": ".",
            "outdir": "scratch",
            "disk_io": "none",
            "verbosity": "high",  # or it lists neither k-points nor bands, from 100 points on
            "nstep": settings.nstep,
            "etot_conv_thr": 5e-5 * n_atoms,
            "forc_conv_thr": 1e-3,
        },
        "SYSTEM": {
            "ibrav": 0,
            "nat": n_atoms,
            "ntyp": len(kinds),
            "nbnd": count_bands(crystal, count_electrons(crystal.numbers, potentials), magnetic),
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
    """Read the last run in an output, which must be of this crystal and these settings.

    `JOB DONE` follows many failures too, so an energy needs every sign of success.
    """
    if has_copies(text):
        return Outcome(start, None, Fault.COPIES, COPIES_CURE)
    text = last_run(text)
    crystal, n_atoms = _last_cell(text, start), len(start.numbers)
    for sign, fault in _SIGNS.items():
        if re.search(sign, text):
            said = re.search(r"Error in routine[^\n]*\n[^\n]*", text)
            return Outcome(crystal, None, fault, " ".join(said[0].split()) if said else "")
    energies = re.findall(rf"^!\s+total energy\s+=\s+({_NUMBER}) Ry", text, re.MULTILINE)
    is_relaxation = "BFGS Geometry Optimization" in text
    ending = text.rpartition("End final coordinates")[2] if is_relaxation else text
    is_whole = "convergence has been achieved" in ending and "JOB DONE" in ending
    if not is_whole and "Final scf calculation" in ending and "JOB DONE" in ending:
        return Outcome(crystal, None, Fault.IONS)  # no step was left for the final energy
    if not (energies and "JOB DONE" in ending):
        return Outcome(crystal, None, Fault.CUT_SHORT)
    found = list(differences(text, start, settings, cutoffs))
    if settings.full != ("Final enthalpy" in text) or (len(energies) > 1 and not settings.full):
        found.append(f"another kind of run than {'vc-relax' if settings.full else 'scf'}")
    if found:
        cure = "Run the input as it was written."
        return Outcome(start, None, Fault.OTHER, f"It has {'; '.join(found)}. {cure}")
    if not is_whole:
        return Outcome(crystal, None, Fault.CUT_SHORT)
    if not has_enough_bands(text, settings.degauss):
        why = "The highest is occupied, which caps the magnetic moment and raises the energy."
        cure = f"Run it again with nbnd = {more_bands(text)} under &SYSTEM."
        return Outcome(crystal, None, Fault.BANDS, f"{why} {cure}")
    energy = float(energies[-1]) * units.Ry / n_atoms
    return Outcome(crystal, energy, moment=moment_in(text), potentials=potentials_in(text))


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
