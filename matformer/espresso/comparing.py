"""Whether an output of pw.x is of the calculation that was asked for.

On a cluster, inputs get edited and outputs get copied. Energies cancel in a reaction only if all
its phases were calculated alike, so an output with any other setting gives no energy.
"""

import re
from collections.abc import Iterator

import numpy as np
from ase import units

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.espresso.bands import moment_in
from matformer.espresso.settings import Cutoffs, Settings
from matformer.espresso.spin import likely_magnetic
from matformer.numerics.arrays import Floats
from matformer.relaxation.symmetries import Symmetries

# How far the starting cell may be from the one asked for: as a strain, and in fractions of its
# axes. A relaxation may have been continued from where an earlier one stopped.
SAME_CELL, CONTINUED_CELL = (1e-3, 1e-3), (0.15, 0.1)
LOOSEST_THRESHOLD = 1e-4  # Ry/atom, of self-consistency
_NUMBER = r"-?\d+\.\d+"
_VECTOR = rf"\(\s*({_NUMBER})\s*({_NUMBER})\s*({_NUMBER})\s*\)"
_PBE = ([1, 4, 3, 4], [0, 0, 101, 130])  # by pw.x's own numbers, and by those of Libxc
_SMEARINGS = {"cold": "marzari-vanderbilt"}  # where the output has another name
_ADDITIONS = {
    r"Hubbard (?:projectors|parameters|energy)|(?:LDA|DFT)\+U calculation": "a Hubbard U",
    r"Dispersion Correction|Dispersion (?:XDM|T-S)|DFT-D\d|MBD Correction": "a dispersion term",
    r"Noncollinear calculation|with spin-orbit": "spin-orbit coupling or non-collinear spins",
    r"spin up/dw Fermi energies|constrained (?:moment|magnetization)": "a fixed magnetic moment",
    r"Adding external electric field|Using Berry phase electric field": "an electric field",
    r"Assuming isolated system|Effective Screening Medium|2D cutoff": "an isolated cell",
}


def differences(text: str, start: Crystal, settings: Settings, cutoffs: Cutoffs) -> Iterator[str]:
    """A clause for each way in which a finished run differs, such as `the functional PBESOL`."""
    summary = text.partition("Self-consistent Calculation")[0]
    yield from _of_functional(summary)
    yield from (name for sign, name in _ADDITIONS.items() if re.search(sign, text))
    used = [_value(summary, name) for name in ("kinetic-energy cutoff", "charge density cutoff")]
    if not np.allclose(used, cutoffs, atol=1e-3):
        yield "cutoffs of {:g} and {:g} Ry, not {:g} and {:g}".format(*used, *cutoffs)
    axes = np.array(re.findall(rf"\ba\([123]\) = {_VECTOR}", summary)[:3], float)
    if other_cell := _of_crystal(summary, axes, start, settings):
        yield other_cell
        return
    yield from _of_grid(summary, axes, start, settings)
    yield from _of_electrons(summary, start, settings)
    if settings.magnetic(start) and likely_magnetic(start) and moment_in(text) is None:
        yield "no spin, which this crystal needs"
    yield from _of_pressure(text, len(start.numbers))


def potentials_in(text: str) -> dict[str, str]:
    """The MD5 sum of each element's potential."""
    return dict(
        re.findall(r"PseudoPot\. # *\d+ for +(\w+) .*\n.*\n *MD5 check sum: (\w{32})", text)
    )


def _of_functional(summary: str) -> Iterator[str]:
    found = re.findall(r"Exchange-correlation\s*=\s*([^(\n]*?)\s*\(([\d\s]+)\)", summary)
    name, numbers = found[-1] if found else ("that it does not state", "")
    parts = [int(number) for number in numbers.split()]
    if parts[:4] not in _PBE or any(parts[4:]):
        yield f"the functional {' '.join(name.split()).replace('PBESOL', 'PBEsol')}, not PBE"


def _of_crystal(summary: str, axes: Floats, start: Crystal, settings: Settings) -> str | None:
    """`axes` are in units of the lattice parameter, as the atoms' positions are."""
    cartesian = summary.partition("positions (cryst. coord.)")[0]
    sites = re.findall(rf"\d+\s+([A-Z][a-z]?)\S*\s+tau\(\s*\d+\) = {_VECTOR}", cartesian)
    symbols, wanted = [site[0] for site in sites], [SYMBOLS[z] for z in start.numbers]
    if sorted(symbols) != sorted(wanted) or len(axes) != 3:
        return f"other atoms: {_counted(symbols)}, not {_counted(wanted)}"
    most_strain, most_shift = CONTINUED_CELL if settings.full else SAME_CELL
    lattice = axes * _value(summary, r"celldm\(1\)") * units.Bohr
    stretches = np.linalg.svd(np.linalg.inv(start.lattice) @ lattice, compute_uv=False)
    if np.abs(stretches - 1).max() > most_strain:
        volumes = (abs(np.linalg.det(each)) for each in (lattice, start.lattice))
        return "another cell, of {:.1f} Å³ where the input's has {:.1f}".format(*volumes)
    places = np.array([site[1:] for site in sites], float) @ np.linalg.inv(axes)
    offsets = start.frac_coords[:, None] - places  # (wanted, found, 3)
    is_near = np.abs(offsets - offsets.round()).max(axis=2) < most_shift
    if not (is_near & np.equal.outer(wanted, symbols)).any(axis=1).all():
        return "another cell, with its atoms in other places"
    return None


def _of_grid(summary: str, axes: Floats, start: Crystal, settings: Settings) -> Iterator[str]:
    """The output does not state its grid, but the weight of Γ is one over the grid's size."""
    grid = settings.k_grid(start.lattice, Symmetries.of(start).rotations)
    size, n_points = np.prod(grid), _value(summary, "number of k points")
    cartesian = summary.partition("number of k points")[2].partition("cryst. coord.")[0]
    if rows := re.findall(rf"k\(\s*\d+\) = {_VECTOR}, wk =\s*({_NUMBER})", cartesian):
        table = np.array(rows, float)
        steps, weights = table[:, :3] @ axes.T * grid, table[:, 3] / table[:, 3].sum()
        at_gamma = weights[~table[:, :3].any(axis=1)].sum()
        # Where the lattice has more symmetry than the crystal, pw.x adds points off the grid.
        on_grid = weights[np.abs(steps - steps.round()).max(axis=1) < 0.01].sum()
        is_same = abs(at_gamma * size - 1) < 0.02 and on_grid > 0.5
    else:  # from 100 points on, it lists them only if it is asked to
        operations = re.search(r"(\d+) Sym\. Ops\.", summary)
        n_operations = int(operations[1]) if operations else 1
        is_same = size / (2 * n_operations) <= n_points <= size
    if not is_same:
        yield "another grid of k-points than {}×{}×{} centred on Γ".format(*grid)


def _of_electrons(summary: str, start: Crystal, settings: Settings) -> Iterator[str]:
    smearing = re.search(rf"(\S+) smearing, width \(Ry\)=\s*({_NUMBER})", summary)
    name, width = (smearing[1].lower(), float(smearing[2])) if smearing else ("", 0)
    wanted = _SMEARINGS.get(settings.smearing, settings.smearing)
    if name not in (wanted, settings.smearing) or abs(width - settings.degauss) > 1e-4:
        yield f"another smearing than {settings.smearing}, of {settings.degauss:g} Ry"
    valences = dict(re.findall(r"(?s)PseudoPot\. # *\d+ for +(\w+) .*?Zval = *([\d.]+)", summary))
    neutral = sum(float(valences.get(SYMBOLS[z], "nan")) for z in start.numbers)
    if abs(charge := neutral - _value(summary, "number of electrons")) > 0.01:
        yield f"a cell with a charge of {charge:+.3g}"
    threshold = _value(summary, "convergence threshold")
    if threshold > LOOSEST_THRESHOLD * len(start.numbers):
        yield f"a conv_thr of {threshold:g} Ry, which is too loose"


def _of_pressure(text: str, n_atoms: int) -> Iterator[str]:
    """Under pressure, a relaxation ends at an enthalpy that is not its last energy."""
    relaxation, found, _ = text.partition("Final enthalpy")
    energies = re.findall(rf"!\s+total energy\s+=\s+({_NUMBER})", relaxation)
    enthalpy = _value(text, "Final enthalpy")
    if found and energies and abs(enthalpy - float(energies[-1])) > 1e-4 * n_atoms:
        yield "an external pressure"


def _value(text: str, name: str) -> float:
    found = re.search(rf"{name}\s*=\s*(-?\d+\.?\d*(?:E[-+]\d+)?)", text)
    return float(found[1]) if found else 0


def _counted(symbols: list[str]) -> str:
    return " ".join(f"{each}{symbols.count(each)}" for each in dict.fromkeys(symbols)) or "none"
