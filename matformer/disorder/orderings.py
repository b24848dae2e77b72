"""The ordered supercells that stand for a disordered crystal."""

from typing import NamedTuple

import numpy as np

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals, DisorderedCrystal
from matformer.crystal.elements import SYMBOLS
from matformer.disorder.filling import Filler
from matformer.disorder.sites import VACANCY, Sites, formula_of, sites_of
from matformer.disorder.supercells import choose_size, supercell, whole_counts
from matformer.errors import CrystalError, Reason
from matformer.numerics.arrays import Ints

SEED = 0
N_REDRAWS = 8  # of an ordering that repeats an earlier one
MOST_LEFT_OUT = 0.1  # of an element's atoms, for want of room


class Orderings(NamedTuple):
    cells: list[Crystal]  # all of one lattice and one composition
    formula: str  # of the crystal as given
    composition_miss: float  # the largest error in an element's share of the atoms
    too_dilute: str | None  # what would have under half an atom in the supercell


def order(crystal: DisorderedCrystal, n_orderings: int) -> Orderings:
    """Always the same for the same sites. Raises `CrystalError` if there is no sound ordering."""
    given = sites_of(crystal)
    size = choose_size(given)
    sites = supercell(given, size)
    fillings = _fillings(sites, whole_counts(given, size), n_orderings)
    wanted = sites.amounts
    held = np.bincount(fillings[0], minlength=len(wanted))
    if absent := [SYMBOLS[z] for z in sites.species[1:][held[1:] == 0]]:
        raise CrystalError(
            Reason.TOO_LARGE,
            f"{', '.join(absent)} is too dilute to get a site in a supercell of "
            f"{held[1:].sum()} atoms. Leave it out, or give a smaller cell.",
        )
    cells = [_cell(sites, filling) for filling in fillings]
    for fault in find_faults(Crystals.stack(cells)).values():
        raise CrystalError(fault.reason, f"in an ordering, {fault.message}")
    miss = np.abs(held[1:] / held[1:].sum() - wanted[1:] / wanted[1:].sum()).max()
    dilute = sites.species[(wanted > 0) & (wanted < 0.5)]
    names = ", ".join("vacancies" if z == VACANCY else SYMBOLS[z] for z in dilute)
    return Orderings(cells, formula_of(given), round(float(miss), 6), names or None)


def _fillings(sites: Sites, planned: Ints, n_orderings: int) -> list[Ints]:
    """If one has no room for all the atoms, all are drawn again with as many as it holds."""
    filler, counts = Filler(sites), planned
    fillings: list[Ints] = []
    while len(fillings) < n_orderings:
        generator = np.random.default_rng((SEED, len(fillings)))
        for _ in range(N_REDRAWS):
            filling = filler.draw(counts, generator)
            if not any(np.array_equal(filling, earlier) for earlier in fillings):
                break
        if np.count_nonzero(filling) < counts[:, 1:].sum():
            counts, fillings = np.zeros_like(planned), []
            np.add.at(counts, (sites.kinds, filling), 1)
            _require_room(sites, planned.sum(axis=0), counts.sum(axis=0))
        fillings.append(filling)
    return fillings


def _require_room(sites: Sites, planned: Ints, held: Ints) -> None:
    for at in np.flatnonzero(held < (1 - MOST_LEFT_OUT) * planned):
        raise CrystalError(
            Reason.OVERLAPPING_ATOMS,
            f"the partly filled sites lie too close to hold more than {held[at]} of "
            f"{planned[at]} atoms of {SYMBOLS[sites.species[at]]}. Check their occupancies.",
        )


def _cell(sites: Sites, filling: Ints) -> Crystal:
    atoms = np.argsort(filling, kind="stable")[np.count_nonzero(filling == 0) :]
    numbers = sites.species[filling[atoms]].astype(np.int16)
    return Crystal(sites.lattice, numbers, sites.frac_coords[atoms])
