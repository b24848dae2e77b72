"""Which metal of a compound gives up an electron first."""

import numpy as np

from matformer.crystal.elements import MAX_NUMBER, NUMBERS
from matformer.numerics.arrays import Floats

MOST_STATES = 10
# By the state that is reached: roughly the potential of that couple in an oxide, in V against
# lithium. Only their order and spacing matter. They are model-labelled, and set so that textbook
# cases come out, such as Fe²⁺Ti⁴⁺O3, Mn²⁺Fe³⁺₂O4 and LiNi²⁺₀.₅Mn⁴⁺₁.₅O4.
_COUPLES = {
    "Ti": {3: 0.5, 4: 1.6},
    "V": {3: 1.2, 4: 2.4, 5: 2.8},
    "Cr": {3: 1.2, 4: 3.6, 5: 3.6, 6: 3.6},
    "Mn": {3: 3.1, 4: 3.5, 5: 4.6, 6: 4.6, 7: 4.6},
    "Fe": {3: 2.7, 4: 4.2, 5: 4.8, 6: 4.8},
    "Co": {3: 3.5, 4: 4.1},
    "Ni": {3: 3.8, 4: 4.1},
    "Cu": {2: 3.3, 3: 4.2},
    "Nb": {4: 1.0, 5: 1.6},
    "Mo": {4: 1.6, 5: 2.4, 6: 2.6},
    "W": {5: 1.8, 6: 2.2},
}


def couple_potentials() -> Floats:
    """(MAX_NUMBER + 1, MOST_STATES): V, for oxidising an element to each state; else NaN."""
    table = np.full((MAX_NUMBER + 1, MOST_STATES), np.nan)
    for symbol, couples in _COUPLES.items():
        table[NUMBERS[symbol], list(couples)] = list(couples.values())
    return table
