"""The partly occupied sites of a CIF block, expanded by symmetry and held to its formula."""

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.crystals import OCCUPANCY_TOLERANCE, Crystal, DisorderedCrystal
from matformer.crystal.elements import SYMBOLS
from matformer.errors import CrystalError, Reason
from storage.readers.structures.cif_sites import Sites
from storage.readers.structures.stated_formula import Formula, spell
from storage.readers.structures.symmetry import Operations, expand

# A stated formula is often the nominal one, which refined occupancies miss a little.
_SHARE_OF_ATOMS, _SHARE_OF_UNITS = 0.03, 0.1


def expand_disordered(
    sites: Sites, operations: Operations
) -> tuple[DisorderedCrystal, NDArray[np.intp]]:
    """Also gives the listed site that each entry comes from."""
    assert sites.occupancies is not None
    # Fe2+ and Fe3+ on one site add up. A full site that is listed twice does not.
    listed = np.column_stack([sites.numbers, sites.frac_coords])
    _, firsts, alike = np.unique(listed, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(alike.ravel(), sites.occupancies)
    shares = np.where(totals <= 1 + OCCUPANCY_TOLERANCE, totals, sites.occupancies[firsts])
    numbers = sites.numbers[firsts]
    coords, origins = expand(sites.lattice, numbers, sites.frac_coords[firsts], operations)
    entries = Crystal(sites.lattice, numbers[origins], coords)
    return DisorderedCrystal(entries, shares[origins]), firsts[origins]


def require_formula(crystal: DisorderedCrystal, formula: Formula) -> float:
    """How many formula units the sites make; raises if they are in other proportions."""
    totals = np.bincount(crystal.entries.numbers, crystal.occupancies)
    amounts = {SYMBOLS[number]: totals[number] for number in np.flatnonzero(totals)}
    units = float(totals.sum() / sum(formula.values()))
    misses = (abs(amount - units * formula.get(symbol, 0)) for symbol, amount in amounts.items())
    if (
        formula.keys() - amounts.keys()
        or not max(misses) <= _SHARE_OF_ATOMS * totals.sum() < np.inf
    ):
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"the sites make {spell(amounts)}, but the file states {spell(formula)}. "
            "Look for missing sites.",
        )
    return round(units) if abs(round(units) - units) < _SHARE_OF_UNITS * units else units


def backbone(crystal: DisorderedCrystal) -> Crystal:
    """An atom on each site that is more than half filled, by which settings can be compared."""
    (lattice, numbers, coords), occupancies = crystal
    places = coords.round(4) % 1
    _, firsts, site = np.unique(places, axis=0, return_index=True, return_inverse=True)
    is_filled = np.bincount(site.ravel(), occupancies) > 0.5
    kept = firsts[is_filled] if is_filled.any() else firsts
    return Crystal(lattice, numbers[kept], coords[kept])
