"""Which elements each crystal holds and in what ratio, whatever its cell."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import MAX_NUMBER
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.hashing import mix
from matformer.numerics.jit import kernel


class Compositions(NamedTuple):
    """Reduced formulas; formula `c` owns the terms `offsets[c]:offsets[c + 1]`."""

    elements: Ints  # (n_terms,) atomic numbers, rising within a formula
    counts: Ints  # (n_terms,) with no common divisor
    offsets: Ints  # (n_formulas + 1,)
    keys: Ints  # (n_formulas,) a 64-bit hash of each


def compositions_of(crystals: Crystals) -> Compositions:
    return Compositions(*_reduce(crystals.numbers, crystals.offsets))


def element_shares(crystals: Crystals) -> Floats:
    """(n_crystals, MAX_NUMBER + 1): the share of its atoms that each element has."""
    counts = np.zeros((len(crystals), MAX_NUMBER + 1))
    np.add.at(counts, (np.repeat(np.arange(len(crystals)), crystals.n_atoms), crystals.numbers), 1)
    return counts / crystals.n_atoms[:, None]


@kernel
def _reduce(numbers: NDArray[np.int16], atoms: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    elements, counts = np.empty(len(numbers), np.int64), np.empty(len(numbers), np.int64)
    offsets, keys = np.zeros(len(atoms), np.int64), np.zeros(len(atoms) - 1, np.int64)
    tally, end = np.zeros(MAX_NUMBER + 1, np.int64), 0
    for c in range(len(keys)):
        start = end
        for number in numbers[atoms[c] : atoms[c + 1]]:
            if tally[number] == 0:
                slot = end
                while slot > start and elements[slot - 1] > number:
                    elements[slot] = elements[slot - 1]
                    slot -= 1
                elements[slot] = number
                end += 1
            tally[number] += 1
        divisor = 0
        for term in range(start, end):
            divisor = math.gcd(divisor, tally[elements[term]])
        for term in range(start, end):
            counts[term] = tally[elements[term]] // divisor
            keys[c] = mix(mix(keys[c], elements[term]), counts[term])
            tally[elements[term]] = 0
        offsets[c + 1] = end
    return elements[:end].copy(), counts[:end].copy(), offsets, keys
