"""A crystal's standard primitive cell, its space group and its Wyckoff positions."""

import logging
from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

import moyopy
import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.numerics.arrays import Ints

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
