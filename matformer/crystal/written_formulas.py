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
_DOT = re.compile(r"[·•∙⋅・*]|(?<=[A-Za-z)\]])\.(?=\d*[HD]2O$)")
_FACTOR = re.compile(r"\d{1,4}(?:\.\d{1,4}|[/⁄][1-9]\d?)?")
_DOUBTFUL_HYDRATE = re.compile(r"[1-9]\.\d*(?:\.\d+)?\(?(?:[HD]2O|NH3)\)?$")
# A polymorph or a state: α-Fe2O3, TiO2(B), SiO2(quartz), H2O(s). No group is one bare element.
_PHASE_MARK = re.compile(r"^(?:[α-ω]'?|alpha|beta|gamma|delta)-|(?<=.)\((?:[a-zα-ω]+|[BRHMT])\)$")
_DOUBTFUL_MARK = re.compile(r"(?<=.)\((?:[A-Z][a-z]?|[IVX]+|[HL]T|[1-9][HRTC])\)(?:$|(?<=I\)))")

Counts = dict[int, int]  # by atomic number, with no common divisor


def parse_formula(text: str) -> Counts:
    """Such as `Fe2O3`, `Li1 Fe1 O2`, `Ca(OH)₂`, `Li0.5CoO2`, `CuSO4·5H2O` or `TiO2(B)`."""
    plain = re.sub(r"[\s_{}$]", "", unicodedata.normalize("NFKC", text))
    plain = _PHASE_MARK.sub("", plain)
    if _DOUBTFUL_HYDRATE.search(plain):
        raise MatformerError(f"'{text}' may have a decimal or a hydrate's dot. Write that as ·.")
    if _DOUBTFUL_MARK.search(plain):
        raise MatformerError(f"'{text}' may end in an element or a phase's mark. Leave that out.")
    parts = [_amounts(part, at > 0) for at, part in enumerate(_DOT.split(plain))]
    amounts = [term for part in parts for term in part] if all(parts) else []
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


def _amounts(part: str, may_have_factor: bool) -> list[tuple[str, Fraction]]:
    factor = Fraction(1)
    if may_have_factor and (start := _FACTOR.match(part)):
        factor, part = Fraction(start[0].replace("⁄", "/")), part[start.end() :]
    terms = _PLAIN_TERM.findall(part)
    is_plain = "".join(map("".join, terms)) == part
    amounts = [(s, Fraction(n or 1)) for s, n in terms] if is_plain else _with_pymatgen(part)
    return [(symbol, factor * n) for symbol, n in amounts]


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
