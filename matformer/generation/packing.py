"""Soft spheres under pressure: a millisecond's way from random places to sane distances.

The forces have the cell's symmetry, so it stays, but in the odd cell where rounding errors grow.
"""

import numpy as np
from ase.data import covalent_radii

from matformer.crystal.lattice import invert, multiply, reduce_basis
from matformer.crystal.oxidation import states_by_element
from matformer.crystal.written_formulas import Counts, bare_atoms
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

N_STEPS = 40
PRESSURE = 0.4  # Å² an atom, at which spheres overlap by about a twentieth
LEAST_HEIGHT = 1.2  # Å between a cell's faces
# Å. Shannon's radii of anions, and for those that have none, what their bonds suggest.
_ANIONS = {1: 1.25, 6: 1.45, 7: 1.42, 8: 1.36, 9: 1.3, 14: 1.9, 15: 1.85, 16: 1.8, 17: 1.8}
_LARGE_ANION = 2.05


def contact_distances(formula: Counts) -> list[Floats]:
    """(n_elements, n_elements) Å: as atoms, and if the formula can be a salt, as ions."""
    from pymatgen.core import Element

    numbers = list(formula)
    atoms = np.clip(covalent_radii[numbers], 0.6, 2.2)
    states = states_by_element(bare_atoms([formula]))[0][numbers]
    if np.isnan(states).any():
        return [atoms[:, None] + atoms]

    def radius(number: int, state: float) -> float:
        if state < 0:
            return _ANIONS.get(number, _LARGE_ANION)
        known = {s: r - 0.14 for s, r in Element.from_Z(number).ionic_radii.items() if s > 0}
        six_fold = known[min(known, key=lambda s: abs(s - state))] if known else -0.35
        return six_fold - 0.15 * (six_fold < 0.45) + 0.12 * (six_fold > 0.95)

    ions = np.array([radius(z, state) for z, state in zip(numbers, states, strict=True)])
    bonds, is_cation = ions + ions[states < 0].min(), states > 0
    apart = np.maximum(0.82 * (bonds[:, None] + bonds), 2.8)  # as across a shared edge
    return [
        atoms[:, None] + atoms,
        np.where(is_cation[:, None] & is_cation, apart, ions[:, None] + ions),
    ]


@kernel
def pack(lattice: Floats, frac_coords: Floats, kinds: Ints, contacts: Floats) -> bool:
    """In place. False if the cell goes flat, or two atoms share a place."""
    n_atoms, reach = len(kinds), contacts.max()
    points, basis = multiply(frac_coords, lattice), reduce_basis(lattice)
    moves, strain = np.zeros((n_atoms, 3)), np.zeros((3, 3))
    forces, stress, spans = np.empty((n_atoms, 3)), np.empty((3, 3)), np.empty(3)
    for step in range(N_STEPS):
        basis = reduce_basis(basis) if step % 8 == 7 else basis
        inverse, _ = invert(basis)
        for k in range(3):
            spans[k] = np.sqrt(inverse[0, k] ** 2 + inverse[1, k] ** 2 + inverse[2, k] ** 2)
            if not spans[k] < 1 / LEAST_HEIGHT:
                return False
        places = multiply(points, inverse)
        forces[:], stress[:] = 0.0, 0.0
        stiffness = _push(basis, places, kinds, contacts, spans, forces, stress)
        if stiffness < 0:
            return False
        for a in range(3):
            for b in range(3):
                pull = stress[a, b] - PRESSURE * n_atoms * (a == b)
                strain[a, b] = 0.5 * strain[a, b] + 0.8 * pull / (stiffness + n_atoms * reach**2)
        for i in range(n_atoms):
            for k in range(3):
                moves[i, k] = 0.6 * moves[i, k] + 0.2 * forces[i, k]
                points[i, k] += moves[i, k]
        _stretch(points, strain)
        _stretch(basis, strain)
    places = multiply(points, invert(basis)[0])
    for k in range(3):
        for i in range(3):
            lattice[i, k] = basis[i, k]
        for i in range(n_atoms):
            frac_coords[i, k] = places[i, k] - np.floor(places[i, k])
    return True


@kernel
def _stretch(rows: Floats, strain: Floats) -> None:
    change = multiply(rows, strain)
    for i in range(len(rows)):
        for k in range(3):
            rows[i, k] += change[i, k]


@kernel
def _push(
    basis: Floats,
    places: Floats,
    kinds: Ints,
    contacts: Floats,
    spans: Floats,
    forces: Floats,
    stress: Floats,
) -> float:
    """Adds the overlaps' forces and virial. Gives the cell's stiffness, or -1 if atoms coincide."""
    stiffness, bond = 0.0, np.empty(3)
    for i in range(len(kinds)):
        for j in range(i + 1):
            contact = contacts[kinds[i], kinds[j]]
            u, v, w = (
                places[i, 0] - places[j, 0],
                places[i, 1] - places[j, 1],
                places[i, 2] - places[j, 2],
            )
            du, dv, dw = contact * spans[0], contact * spans[1], contact * spans[2]
            for a in range(int(np.ceil(-du - u)), int(np.floor(du - u)) + 1):
                for b in range(int(np.ceil(-dv - v)), int(np.floor(dv - v)) + 1):
                    for c in range(int(np.ceil(-dw - w)), int(np.floor(dw - w)) + 1):
                        for k in range(3):
                            bond[k] = (
                                (u + a) * basis[0, k]
                                + (v + b) * basis[1, k]
                                + (w + c) * basis[2, k]
                            )
                        square = bond[0] ** 2 + bond[1] ** 2 + bond[2] ** 2
                        if square < 1e-8 and i != j:
                            return -1.0
                        if not 1e-8 <= square < contact**2:
                            continue
                        share = 0.5 if i == j else 1.0
                        push = share * (contact / np.sqrt(square) - 1)
                        stiffness += share * square / 3
                        for k in range(3):
                            forces[i, k] += push * bond[k]
                            forces[j, k] -= push * bond[k]
                            for m in range(3):
                                stress[k, m] += push * bond[k] * bond[m]
    return stiffness
