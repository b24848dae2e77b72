"""Formulas as people write them, for phases that come with no structure."""

import re
import unicodedata
from collections.abc import Iterable
from fractions import Fraction
from math import gcd, lcm

import numpy as np

from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import NUMBERS
from matformer.errors import MatformerError
from matformer.numerics.ragged import offsets_of

MAX_DENOMINATOR = 1000
MAX_ATOMS = 20_000  # of a reduced formula
_PLAIN_TERM = re.compile(r"([A-Z][a-z]?)([1-9]\d{0,3}|)")

Counts = dict[int, int]  # by atomic number, with no common divisor


def parse_formula(text: str) -> Counts:
    """Such as `Fe2O3`, `Li1 Fe1 O2`, `Ca(OH)₂` or `Li0.5CoO2`."""
    plain = re.sub(r"[\s_{}$]", "", unicodedata.normalize("NFKC", text))
    terms = _PLAIN_TERM.findall(plain)
    is_plain = "".join(map("".join, terms)) == plain
    amounts = [(s, Fraction(n or 1)) for s, n in terms] if is_plain else _with_pymatgen(plain)
    if not amounts or not all(symbol in NUMBERS and n > 0 for symbol, n in amounts):
        raise MatformerError(f"'{text}' is no formula.")
    factor = lcm(*(n.denominator for _, n in amounts))
    counts: Counts = {}
    for symbol, n in amounts:
        counts[NUMBERS[symbol]] = counts.get(NUMBERS[symbol], 0) + int(n * factor)
    divisor = gcd(*counts.values())
    if sum(counts.values()) > MAX_ATOMS * divisor:
        raise MatformerError(f"'{text}' needs over {MAX_ATOMS:,} atoms to write in whole numbers.")
    return {number: n // divisor for number, n in counts.items()}


def _with_pymatgen(text: str) -> list[tuple[str, Fraction]]:
    from pymatgen.core import Composition

    try:
        amounts = Composition(text, strict=True).get_el_amt_dict()
        return [(s, Fraction(n).limit_denominator(MAX_DENOMINATOR)) for s, n in amounts.items()]
    except (ValueError, OverflowError):
        return []


def bare_atoms(formulas: Iterable[Counts]) -> Crystals:
    """Each formula's atoms with no cell and no places: enough for a composition, or a hull."""
    each = [np.repeat(list(counts), list(counts.values())) for counts in formulas]
    numbers = np.concatenate([np.empty(0), *each]).astype(np.int16)
    return Crystals.bare(numbers, offsets_of([len(atoms) for atoms in each]))
