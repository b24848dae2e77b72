"""Whether a cell holds what its CIF block states: formula units, density and multiplicities."""

import numpy as np
from ase.data import atomic_masses

from matformer.crystal.crystals import Crystal
from matformer.errors import CrystalError, Reason
from storage.readers.structures.cif_sites import number_in, text_at
from storage.readers.structures.cif_syntax import Items
from storage.readers.structures.stated_formula import Formula, spell

_DENSITY_TAG = "_exptl_crystal_density_diffrn"
_MAX_DENSITY = 25  # g/cm³; a greater one is in another unit
_GRAMS_PER_CM3 = 1.66054  # of one dalton per Å³


def check_contents(
    items: Items,
    density: float,
    formula: Formula | None,
    units: float | None,
    order: int,
    is_certain: bool,
) -> None:
    """The right proportions do not show that the cell is full: NaCl without symmetry has them."""
    if is_stated_density(density, items):
        return
    stated_units = number_in(text_at(items, "_cell_formula_units_z"))
    if formula and units and (stated_units or order == 1):
        may_be_more = is_certain or order == 1  # Z = 1 is often a mere default
        _check_units(units, formula, stated_units or 1, may_be_more)
    if not (formula and stated_units):
        _check_density(density, items)


def _lacks_atoms(finding: str) -> CrystalError:
    advice = "Check for missing atoms, and list the symmetry operations."
    return CrystalError(Reason.FORMULA_MISMATCH, f"{finding}. {advice}")


def _check_units(units: float, formula: Formula, stated: float, may_be_more: bool) -> None:
    # pymatgen and others write the whole cell's content as the formula, and Z beside it.
    if abs(units - 1) < 0.02 and all(amount % stated == 0 for amount in formula.values()):
        return
    if units < 0.98 * stated or (units > 1.02 * stated and not may_be_more):
        raise _lacks_atoms(
            f"the atoms make {units:.3g} × {spell(formula)}, but the file states {stated:g} ×"
        )


def _check_density(density: float, items: Items) -> None:
    stated = number_in(text_at(items, _DENSITY_TAG))
    if stated and 1.25 * density < stated < _MAX_DENSITY:
        raise _lacks_atoms(f"the atoms weigh {density:.3g} g/cm³, but the file states {stated:g}")


def check_multiplicities(numbers: list[float], origins: np.ndarray, order: int) -> None:
    if set(numbers) == {1}:  # true in P1, and otherwise a stand-in
        return
    stated = np.array(numbers)
    made = np.bincount(origins, minlength=len(stated))
    values, counts = np.unique(stated, return_counts=True)
    is_explained = (
        (stated == made)[made > 0].all()
        or (stated * made == order).all()  # SHELX writes the order of the site's symmetry here
        or (order == 1 and (counts % values == 0).all())  # left from before an expansion to P1
    )
    if not is_explained:
        raise _lacks_atoms(
            f"the symmetry makes {len(origins)} atoms, but multiplicities state {stated.sum():g}"
        )


def density_of(crystal: Crystal, occupancies: np.ndarray | float = 1.0) -> float:
    """g/cm³."""
    mass = (atomic_masses[crystal.numbers] * occupancies).sum()
    return float(_GRAMS_PER_CM3 * mass / np.abs(np.linalg.det(crystal.lattice)))


def is_stated_density(density: float, items: Items) -> bool:
    stated = number_in(text_at(items, _DENSITY_TAG))
    return bool(stated and abs(density / stated - 1) < 0.05)
