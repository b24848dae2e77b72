"""A crystal's standard primitive cell, its space group and its Wyckoff positions."""

import logging
from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

import moyopy
import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.numerics.arrays import Floats, Ints

TOLERANCES = (0.1, 0.01, 1e-4)  # Å; the first is the Materials Project's, the others fall-backs

# It remarks on every cell that is not primitive.
logging.getLogger("moyo").setLevel(logging.ERROR)

Sites = tuple[tuple[int, str], ...]


class Symmetry(NamedTuple):
    cell: Crystal  # primitive, and exactly symmetric
    orbits: Ints  # (n_atoms,) equal for the atoms of that cell that are equivalent
    space_group: int
    pearson: str
    letters: dict[int, str]  # by element, such as `2ac` for two orbits on a and one on c
    # By element: each orbit's size and site symmetry. Unlike letters, these do not change with
    # the choice of origin or axes.
    sites: dict[int, Sites]


def find_symmetry(crystal: Crystal) -> Symmetry | None:
    """None for the rare cell on which the search fails."""
    numbers = crystal.numbers.tolist()
    given = moyopy.Cell(crystal.lattice.tolist(), crystal.frac_coords.tolist(), numbers)
    for tolerance in TOLERANCES:
        try:
            found = moyopy.MoyoDataset(given, symprec=tolerance)
        except ValueError:
            continue
        return _described(found, numbers)
    return None


def space_group_of(crystal: Crystal) -> int | None:
    return found.space_group if (found := find_symmetry(crystal)) else None


def operations_of(cell: Crystal) -> tuple[Floats, Floats]:
    """The turns (n, 3, 3) and shifts (n, 3) that take fractional coordinates x to x @ turn + shift.

    Where the search fails there is only the identity.
    """
    given = moyopy.Cell(cell.lattice.tolist(), cell.frac_coords.tolist(), cell.numbers.tolist())
    try:
        operations = moyopy.MoyoDataset(given, symprec=1e-3).operations
    except ValueError:
        return np.eye(3)[None], np.zeros((1, 3))
    return np.array(operations.rotations, float).mT, np.array(operations.translations)


def site_permutations(cell: Crystal, sites: Ints) -> tuple[Ints, np.ndarray]:
    """(n_operations, n_sites): where each goes; and which operations are mere translations."""
    (turns, shifts), places = operations_of(cell), cell.frac_coords[sites]
    gaps = (places @ turns + shifts[:, None])[:, :, None] - places
    images = np.abs(gaps - gaps.round()).sum(axis=3).argmin(axis=2)
    return images, (turns == np.eye(3)).all(axis=(1, 2))


def _described(found: moyopy.MoyoDataset, numbers: list[int]) -> Symmetry:
    standard, wyckoffs, symbols = found.prim_std_cell, found.wyckoffs, found.site_symmetry_symbols
    cell = Crystal(
        np.array(standard.basis), np.array(standard.numbers, np.int16), np.array(standard.positions)
    )
    n_cells = len(numbers) // len(cell.numbers)
    letters, sites = defaultdict(list), defaultdict(list)
    for atom in dict.fromkeys(owners := found.orbits):
        letters[numbers[atom]].append(wyckoffs[atom])
        sites[numbers[atom]].append((owners.count(atom) // n_cells, _unoriented(symbols[atom])))
    orbits = np.empty(len(cell.numbers), np.int64)
    orbits[found.mapping_std_prim] = owners
    return Symmetry(
        cell,
        orbits,
        found.number,
        found.pearson_symbol,
        {number: _counted(tuple(sorted(each))) for number, each in letters.items()},
        {number: tuple(sorted(each)) for number, each in sites.items()},
    )


@cache
def _unoriented(site_symmetry: str) -> str:
    return "".join(sorted(site_symmetry.replace(".", "")))


@cache
def _counted(letters: tuple[str, ...]) -> str:
    return "".join(f"{n if n > 1 else ''}{letter}" for letter, n in Counter(letters).items())
