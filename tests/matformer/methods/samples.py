"""Sheets, wires and salts of polyanions."""

import numpy as np
from ase import Atoms
from ase.build import make_supercell, molecule, mx2


def periodic(atoms):
    atoms.pbc = True
    return atoms


def sheet(vacuum=8):
    return periodic(mx2("MoS2", vacuum=vacuum))


def tilted_sheet():
    """No two axes of its cell lie in its plane, and that is no Cartesian one."""
    atoms = make_supercell(sheet(), [[1, 0, 1], [0, 0, 1], [0, -1, -1]])
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    return atoms


def wire():
    """A helix of selenium."""
    angles = 2 * np.pi * np.arange(3) / 3
    places = np.column_stack([np.cos(angles), np.sin(angles), 1.65 * np.arange(3)])
    return Atoms("Se3", places, cell=[14, 14, 4.95, 90, 90, 120], pbc=True)


def water():
    return periodic(molecule("H2O", vacuum=6))


def prussian_blue(first, second, n_sodium=2, *, with_water=False):
    """Na₂M[M'(CN)₆], in which `first` is bonded to nitrogen and `second` to carbon."""
    half, axes = 5.2, np.vstack([np.eye(3), -np.eye(3)])
    symbols = [first, second, *"C" * 6, *"N" * 6, *["Na"] * n_sodium]
    voids = [np.full(3, half / 2), np.full(3, -half / 2)]
    places = [(half, 0, 0), (0, 0, 0), *1.92 * axes, *3.08 * axes, *voids[:n_sodium]]
    atoms = Atoms(symbols, places, cell=half * (1 - np.eye(3)), pbc=True)
    if with_water:
        atoms += Atoms("OH2", np.add([(0, 0, 0), (0.76, 0.59, 0), (-0.76, 0.59, 0)], (2.6, 2.6, 0)))
    return atoms


GROUPS = {
    "CN": [(0, 0, 0), (0, 0, 1.17)],
    "SCN": [(0, 0, -1.65), (0, 0, 0), (0, 0, 1.17)],
    "OCN": [(0, 0, -1.22), (0, 0, 0), (0, 0, 1.19)],
    "N3": [(0, 0, -1.18), (0, 0, 0), (0, 0, 1.18)],
    "NO2": [(0, 0, 0), (1.05, 0, 0.67), (-1.05, 0, 0.67)],
    "SO3": [(0, 0, 0.55), (1.4, 0, 0), (-0.7, 1.21, 0), (-0.7, -1.21, 0)],
    "ClO3": [(0, 0, 0.55), (1.4, 0, 0), (-0.7, 1.21, 0), (-0.7, -1.21, 0)],
    "SeO3": [(0, 0, 0.7), (1.5, 0, 0), (-0.75, 1.3, 0), (-0.75, -1.3, 0)],
    "C2O4": [(0, 0, 0.78), (0, 0, -0.78), *((x, 0, z) for x in (1.1, -1.1) for z in (1.36, -1.36))],
}


def salt(metals, *groups):
    """The metals' atoms and the groups in a row: no real crystal, but it has the right bonds."""
    parts = [
        *(Atoms(each.symbol) for each in Atoms(metals)),
        *(Atoms(g, GROUPS[g]) for g in groups),
    ]
    atoms = Atoms(cell=[5 * len(parts), 5, 6], pbc=True)
    for n, part in enumerate(parts):
        part.translate((5 * n, 0, 0))
        atoms += part
    return atoms
