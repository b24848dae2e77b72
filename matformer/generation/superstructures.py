"""Ordered variants of a structure type, in which a second element takes some sites of the first.

Many ternaries are such: CeGaNi4 is CaCu5 with one of five sites changed. The most symmetric
orderings in the smallest cells are the likeliest, so only those are made.
"""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.crystal.lattice import pattern_lengths, reduce_basis
from matformer.crystal.supercells import hermite_forms, repeated
from matformer.generation.derivatives import STAND_IN, Derivative
from matformer.generation.symmetry import site_permutations
from matformer.numerics.arrays import Ints

MAX_ATOMS, MAX_CELLS, MAX_SITES = 18, 4, 15
MOST_ORDERINGS, MOST_A_SHARE = 24, 5  # for one element of a type
CHANCE = 0.05  # of an ordering that keeps the parent's cell and all of its symmetry
SYMMETRY_POWER, SIZE_POWER = 0.5, 1.0


def superstructures(cell: Crystal, element: int) -> list[Derivative]:
    """The likeliest, in which `STAND_IN` has up to half of that element's sites."""
    images, _ = site_permutations(cell, np.flatnonzero(cell.numbers == element))
    (n_operations, n_sites), found = images.shape, []
    for size, wide in _supercells(cell, min(MAX_CELLS, MAX_SITES // n_sites)):
        sites = np.flatnonzero(wide.numbers == element)
        for chosen, n_kept in _orderings(*site_permutations(wide, sites)):
            chance = CHANCE * (n_kept / n_operations) ** SYMMETRY_POWER / size**SIZE_POWER
            found.append((chance, wide, sites[chosen], Fraction(int(chosen.sum()), len(sites))))
    kept, n_of_share = list[Derivative](), Counter[Fraction]()
    for chance, wide, atoms, share in sorted(found, key=lambda each: -each[0]):
        n_of_share[share] += 1
        if n_of_share[share] <= MOST_A_SHARE and len(kept) < MOST_ORDERINGS:
            numbers = wide.numbers.copy()
            numbers[atoms] = STAND_IN
            kept.append(Derivative(wide._replace(numbers=numbers), chance, element))
    return kept


def _supercells(cell: Crystal, most: int) -> Iterator[tuple[int, Crystal]]:
    """One for each shape of lattice."""
    for size in range(1, min(most, MAX_ATOMS // len(cell.numbers)) + 1):
        shapes = {
            tuple(pattern_lengths(reduce_basis(form @ cell.lattice)).round(3)): form
            for form in hermite_forms(size)
        }
        yield from ((size, repeated(cell, form)) for form in shapes.values())


def _orderings(images: Ints, is_translation: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """The sites of the most symmetric distinct ones that need this cell, and their operations."""
    n_sites = images.shape[1]
    masks = np.arange(1, 2**n_sites)
    masks = masks[2 * np.bitwise_count(masks) <= n_sites]
    bits = (masks[:, None] >> np.arange(n_sites) & 1).astype(np.float32)
    carried = bits @ (2**images).T.astype(np.float32)
    stays = carried == masks[:, None]
    is_first = (carried.min(axis=1) == masks) & (stays[:, is_translation].sum(axis=1) == 1)
    bits, n_kept = bits[is_first] > 0, stays[is_first].sum(axis=1)
    order = np.argsort(-n_kept, kind="stable")
    for count in range(1, n_sites // 2 + 1):
        for row in order[bits[order].sum(axis=1) == count][:MOST_A_SHARE]:
            yield bits[row], int(n_kept[row])
