"""Which crystals are calculated with spin, and how large a moment they may reach.

A needless spin costs time, and a missing one gives a wrong energy. So spin is left off only where
the formula makes a moment very unlikely. `python -m benchmarks.spin` scores the rule.
"""

from collections import Counter

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS

OPEN_F_SHELL = {*SYMBOLS[58:70]}  # cerium to thulium
_ACTINIDES = {*SYMBOLS[91:104]}
_MAGNETIC = {"Cr", "Mn", "Fe", "Co", "Ni", *OPEN_F_SHELL}
_MAGNETIC_IN_SALTS = {"Ti", "V", "Cu", "Mo", "Ru", "Rh", "Re", "Os", "Ir"}
_ANIONS = {"N", "O", "F", "S", "Cl", "Se", "Br", "I"}
_NONMETALS = {*_ANIONS, "H", "C", "P", "Te"}
_ALKALI_METALS = {"Li", "Na", "K", "Rb", "Cs"}
_OPEN_D_OR_F = {*SYMBOLS[21:29], *SYMBOLS[39:47], *SYMBOLS[57:79], *SYMBOLS[89:104]}
# The oxidation states in which an element has no unpaired electron.
_CLOSED_SHELLS = {
    symbol: states
    for states, symbols in {
        (0,): "He Ne Ar Kr Xe",
        (1,): "Li Na K Rb Cs Cu Ag Au",
        (2,): "Be Mg Ca Sr Ba Zn Cd Hg Yb",
        (3,): "B Al Ga Sc Y La Lu Ac",
        (4,): "Ti Zr Hf Th",
        (5,): "Nb Ta",
        (6,): "Mo W",
        (7,): "Tc Re",
        (-1,): "F",
        (-2,): "O",
        (-1, 1): "H",
        (1, 3): "In Tl",
        (2, 4): "Ge Sn Pb",
        (-4, 4): "C Si",
        (-3, 3, 5): "N P As Sb Bi",
        (-2, 4, 6): "S Se Te",
        (-1, 5, 7): "Cl Br I",
    }.items()
    for symbol in symbols.split()
}


def likely_magnetic(crystal: Crystal) -> set[str]:
    """The elements that usually carry a moment in a crystal of this formula."""
    symbols = {SYMBOLS[z] for z in crystal.numbers}
    found = symbols & (_MAGNETIC | (_MAGNETIC_IN_SALTS if symbols & _ANIONS else set()))
    if _has_closed_shells(crystal):
        return set()
    is_mostly_oxygen = (crystal.numbers == 8).mean() > 0.6 and len(symbols) <= 2
    if not found and is_mostly_oxygen and symbols <= {"O", *_ALKALI_METALS}:
        return {"O"}  # O2, and superoxides
    return found


def possibly_magnetic(crystal: Crystal) -> set[str]:
    """The elements that may carry a moment. They include those of `likely_magnetic`."""
    symbols = {SYMBOLS[z] for z in crystal.numbers}
    if _has_closed_shells(crystal):
        return set()
    if found := likely_magnetic(crystal) | (symbols & _OPEN_D_OR_F):
        return found
    return symbols & _NONMETALS if len(symbols) > 1 else set()


def starting_share(symbol: str, crystal: Crystal) -> float:
    """The share of its valence electrons that a magnetic element starts with unpaired."""
    return 0.5 if symbol in likely_magnetic(crystal) | _ACTINIDES else 0.25


def largest_moment(symbol: str) -> int:
    """μB: an atom's half-filled shell, and for the f elements one electron more."""
    if symbol in OPEN_F_SHELL | _ACTINIDES:
        return 8
    return 5 if symbol in {"V", "Cr", "Mn", "Fe", "Co", "Mo", "Tc", "Re"} else 3


def _has_closed_shells(crystal: Crystal) -> bool:
    """Whether the charges balance with no unpaired electron on any atom, as in SrTiO3."""
    charges = {0}
    for number, count in Counter(crystal.numbers.tolist()).items():
        states = _CLOSED_SHELLS.get(SYMBOLS[number], ())
        charges = {charge + count * state for charge in charges for state in states}
    return 0 in charges
