"""How likely a substitution is to give a real crystal."""

from functools import cache
from pathlib import Path

import numpy as np
import safetensors.numpy

from matformer.crystal.elements import MAX_NUMBER, NUMBERS
from matformer.numerics.arrays import Floats, Ints

SUBSTITUTIONS = Path(__file__).with_name("substitutions.safetensors")

# By falling electronegativity: each anion's charge, and how strictly its compounds are neutral.
_ANIONS = {
    "F": (-1, 1.0),
    "O": (-2, 1.0),
    "Cl": (-1, 1.0),
    "N": (-3, 0.3),
    "Br": (-1, 0.7),
    "I": (-1, 0.5),
    "S": (-2, 0.3),
    "Se": (-2, 0.2),
}
IMBALANCE_COST = 10.0  # in log odds, for one charge an atom
WORST_COST = 4.0  # peroxides and metal-rich phases exist too


@cache
def substitution_chances() -> Floats:
    """[a, b]: the share of known crystals with element a that are also known with b for it."""
    return np.exp(safetensors.numpy.load_file(SUBSTITUTIONS)["log_chance"].astype(np.float64))


@cache
def _charge_ranges() -> Floats:
    """(2, n_elements): the lowest and the highest charge that each takes beside an anion."""
    from pymatgen.core import Element

    ranges = np.zeros((2, MAX_NUMBER + 1))
    for number in range(1, MAX_NUMBER + 1):
        element = Element.from_Z(number)
        states = {*element.common_oxidation_states, *element.icsd_oxidation_states}
        can_be_anion = element.symbol in (*_ANIONS, "H")
        usual = [state for state in states if state > 0 or can_be_anion] or [0, 8]
        ranges[:, number] = min(usual), max(usual)
    return ranges


def charge_balance(elements: Ints, counts: Ints) -> Floats:
    """1 where a formula can be neutral or is not ionic, and less the farther it is from that.

    Both are (n, n_slots), and all rows hold the same elements.
    """
    anion = next((symbol for symbol in _ANIONS if NUMBERS[symbol] in elements[0]), None)
    if anion is None or elements.shape[1] == 1:
        return np.ones(len(counts))
    charge, strictness = _ANIONS[anion]
    ranges, n_atoms = _charge_ranges().copy(), np.einsum("ns->n", counts)
    ranges[:, NUMBERS[anion]] = charge
    lowest, highest = (np.einsum("ns,ns->n", each[elements], counts) / n_atoms for each in ranges)
    imbalance = np.maximum(lowest, 0) + np.maximum(-highest, 0)
    return np.exp(-strictness * np.minimum(IMBALANCE_COST * imbalance, WORST_COST))
