"""A disordered crystal as sites, each of a kind that says what shares it and in what amounts."""

from collections.abc import Iterator
from math import gcd
from typing import NamedTuple

import numpy as np

from matformer.crystal.checks import MAX_ATOMS, MAX_COORDINATE, find_faults
from matformer.crystal.crystals import OCCUPANCY_TOLERANCE, Crystal, Crystals, DisorderedCrystal
from matformer.crystal.elements import SYMBOLS
from matformer.crystal.formulas import in_formula_order
from matformer.crystal.neighbours import find_within, make_grid
from matformer.errors import CrystalError, Reason
from matformer.numerics.arrays import Floats, Ints

VACANCY = 0  # in place of an atomic number
SAME_SITE = 0.01  # Å
MOST_OCCUPIED = 1.05  # a site's total; up to this it is taken for rounding
MAX_NEIGHBOURS = 256


class Sites(NamedTuple):
    lattice: Floats  # (3, 3) Å
    frac_coords: Floats  # (n_sites, 3), in an order that the input's does not change
    kinds: Ints  # (n_sites,) rows of `shares`
    species: Ints  # (n_species,) `VACANCY`, then rising atomic numbers
    shares: Floats  # (n_kinds, n_species); each row sums to 1

    @property
    def n_of_kind(self) -> Ints:
        return np.bincount(self.kinds)

    @property
    def amounts(self) -> Floats:
        """(n_species,) in the cell."""
        return self.n_of_kind @ self.shares


def sites_of(crystal: DisorderedCrystal) -> Sites:
    """Raises `CrystalError` if the cell or the occupancies cannot be a crystal's."""
    _check(crystal)
    (lattice, numbers, coords), occupancies = crystal
    coords = coords % 1 % 1  # once leaves 1.0 for a tiny negative number
    order = np.lexsort((*coords.T, occupancies, numbers, *(coords.round(5) % 1).T))
    numbers, coords, occupancies = numbers[order], coords[order], occupancies[order]
    firsts = np.array([near.min() for near, _ in neighbours(lattice, coords, SAME_SITE)])
    kept, site = np.unique(firsts[firsts], return_inverse=True)
    species, column = np.unique(np.append(numbers, VACANCY), return_inverse=True)
    shares = np.zeros((len(kept), len(species)))
    np.add.at(shares, (site, column[:-1]), occupancies)
    totals = shares.sum(axis=1)
    if totals.max() > MOST_OCCUPIED:
        names = " and ".join(SYMBOLS[z] for z in species[shares[totals.argmax()] > 0])
        raise CrystalError(
            Reason.OVERLAPPING_ATOMS,
            f"the occupancies on a site of {names} add up to {totals.max():.3g}. "
            "Correct them to at most 1.",
        )
    # Three times 0.333 is a full site.
    is_full = totals >= 1 - OCCUPANCY_TOLERANCE * np.count_nonzero(shares, axis=1)
    shares[is_full] /= totals[is_full, None]
    shares[~is_full, 0] = 1 - totals[~is_full]
    _, examples, kinds = np.unique(shares.round(6), axis=0, return_index=True, return_inverse=True)
    return Sites(lattice, coords[kept], kinds.ravel(), species.astype(np.int64), shares[examples])


def formula_of(sites: Sites) -> str:
    """With the fewest whole sites, as in `Sr0.15La1.85CuO4`; in whole numbers, as any formula."""
    amounts = sites.amounts[1:]
    is_whole = np.abs(amounts - amounts.round()).max() < 1e-4 and amounts.min() > 0.5
    units = gcd(*(amounts.round().astype(int) if is_whole else sites.n_of_kind).tolist())
    written = (
        np.format_float_positional(n, 4 if n < 1 else 6, fractional=False, trim="-")
        for n in (amounts / units).round(6)
    )
    terms = dict(zip(sites.species[1:].tolist(), written, strict=True))
    return "".join(SYMBOLS[z] + terms[z] * (terms[z] != "1") for z in in_formula_order(terms))


def neighbours(lattice: Floats, coords: Floats, radius: float) -> Iterator[tuple[Ints, Floats]]:
    """For each point, those within `radius`, itself among them, and their distances in Å."""
    grid = make_grid(np.ascontiguousarray(lattice), np.ascontiguousarray(coords))
    source, vectors = np.empty(MAX_NEIGHBOURS, np.int64), np.empty((MAX_NEIGHBOURS, 4))
    for point in grid.positions:
        count = find_within(grid, point, radius, source, vectors)
        if count > MAX_NEIGHBOURS:
            raise CrystalError(
                Reason.OVERLAPPING_ATOMS,
                f"{count:,} sites lie within {radius:.2g} Å of one. Remove repeated sites.",
            )
        yield source[:count].copy(), vectors[:count, 3].copy()


def _check(crystal: DisorderedCrystal) -> None:
    (lattice, numbers, coords), occupancies = crystal
    if len(numbers) > MAX_ATOMS:
        message = f"{len(numbers):,} sites; the limit is {MAX_ATOMS:,}. Give a smaller cell."
        raise CrystalError(Reason.TOO_LARGE, message)
    if not (np.abs(coords) <= MAX_COORDINATE).all():
        raise CrystalError(Reason.UNREADABLE, "a position is not a usable number. Correct it.")
    if not (np.isfinite(occupancies) & (occupancies > 0)).all():
        raise CrystalError(
            Reason.UNREADABLE, "an occupancy is negative or not a number. Give each from 0 to 1."
        )
    for fault in find_faults(Crystals.stack([Crystal(lattice, numbers[:1], coords[:1])])).values():
        raise fault
