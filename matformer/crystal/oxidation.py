"""Oxidation states that make a formula neutral, from pymatgen's counts of those in the ICSD.

The likeliest assignment is taken in which no cation is more electronegative than an anion. One
element may have a mean between two of its states, as iron has in Fe3O4. An anion may fall short of
its usual charge only where the cell bonds it to itself, as in a peroxide, polysulfide or azide.
An assignment is less likely if one of its metals would oxidise another, as Ni⁴⁺ does Mn²⁺.
"""

import re
import warnings
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import yaml
from ase.data import covalent_radii
from numpy.typing import NDArray

from matformer.crystal.bonding import shortest_like_bonds
from matformer.crystal.compositions import Compositions, compositions_of
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import MAX_NUMBER, NUMBERS, SYMBOLS
from matformer.crystal.redox import MOST_STATES, couple_potentials
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

USUAL_CHARGES = {  # of the elements that make a compound ionic
    **dict.fromkeys(("H", "F", "Cl", "Br", "I"), -1),
    **dict.fromkeys(("O", "S", "Se", "Te"), -2),
    **dict.fromkeys(("N", "P", "As", "Sb"), -3),
    **dict.fromkeys(("C", "Si"), -4),
}
SALT_FORMERS = ("O", "F", "Cl", "Br", "I")  # with these, electrons left over make no metal
LEAST_CHARGE = -1 / 3  # of an atom in a polyanion, as in S6²⁻, I3⁻ or N3⁻
BOND_SLACK = 1.18  # on two covalent radii
MIN_SEEN = 3  # in the ICSD; a rarer state is most often a mistake
MIXING_COST = 2.0  # in log odds
REDOX_COST = 30.0  # in log odds, for each volt by which one metal would oxidise another
REDOX_SLACK = 0.1  # V; couples as close as this come in either order
MAX_ASSIGNMENTS = 50_000  # past this, an element's rarer states are left out


class Valences(NamedTuple):
    """By atomic number."""

    states: Floats  # (n, most), the commonest first, then 0
    log_shares: Floats  # (n, most)
    electronegativity: Floats  # Pauling's; 0 if it has none
    usual_charge: Floats  # as an anion; else 0
    conducts: Floats  # 1 for the d and f blocks, whose spare electrons make a metal
    couples: Floats = couple_potentials()  # (n, MOST_STATES)

    @property
    def highest(self) -> Floats:
        return self.states.max(axis=1)

    @property
    def lowest(self) -> Floats:
        """Of the positive states that one crystal in twenty has."""
        is_usual = (self.states > 0) & (self.log_shares > np.log(0.05))
        return np.minimum(np.where(is_usual, self.states, np.inf).min(axis=1), self.highest)


@cache
def valences() -> Valences:
    from pymatgen.core import Element

    text = (files("pymatgen.core") / "icsd_bv.yaml").read_text()
    seen: dict[str, dict[int, int]] = {}
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    for ion, n in yaml.load(text, loader)["occurrence"].items():
        symbol, size, sign = re.findall(r"([A-Za-z]+)(\d*)([+-])", ion)[0]
        seen.setdefault(symbol, {})[int(sign + (size or "1"))] = n
    table = Valences(*np.zeros((2, MAX_NUMBER + 1, 10)), *np.zeros((3, MAX_NUMBER + 1)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each element that has no electronegativity
        for z, element in ((z, Element.from_Z(z)) for z in range(1, MAX_NUMBER + 1)):
            common = element.common_oxidation_states
            counts = seen.get(element.symbol) or {
                s: 10 * MIN_SEEN if s in common else MIN_SEEN
                for s in (*element.oxidation_states, *common)
                if s > 0
            }
            kept = sorted(_credible(element, counts), reverse=True)
            for slot, (n, state) in enumerate(kept):
                table.states[z, slot] = state
                table.log_shares[z, slot] = np.log(n / sum(n for n, _ in kept))
            table.electronegativity[z] = np.nan_to_num(element.X)
            table.usual_charge[z] = USUAL_CHARGES.get(element.symbol, 0)
            table.conducts[z] = element.block in "df"
    return table


def _credible(element: Any, counts: dict[int, int]) -> Iterator[tuple[int, int]]:
    """(count, state). O⁻, S⁻ and N²⁻ exist only in a polyanion, which the cell must show."""
    octet, n_ions = element.group - 18, sum(n for state, n in counts.items() if state)
    for state, n in counts.items():
        is_polyanion = octet < state < 0 and (element.group == 16 or element.symbol == "N")
        is_too_low = state < min(octet, -1) or (state == 1 and n < 0.03 * n_ions)
        is_seen = n >= MIN_SEEN or (state == octet and element.block == "p")
        if state and is_seen and not (is_polyanion or is_too_low):
            yield n, state


def is_self_bonded(crystals: Crystals, elements: Ints) -> NDArray[np.bool_]:
    """Whether two atoms of each crystal's element are bonded. False for element 0."""
    return shortest_like_bonds(crystals, elements, 3.3) < 2 * BOND_SLACK * covalent_radii[elements]


def states_by_element(crystals: Crystals) -> Floats:
    """(n_crystals, MAX_NUMBER + 1); NaN where no known states make a crystal neutral."""
    formulas, states, _ = _likeliest_states(crystals)
    table = np.zeros((len(crystals), MAX_NUMBER + 1))
    table[np.repeat(np.arange(len(crystals)), np.diff(formulas.offsets)), formulas.elements] = (
        states
    )
    return table


def _likeliest_states(crystals: Crystals) -> tuple[Compositions, Floats, NDArray[np.bool_]]:
    """The formulas with their anions last, each term's state, and which formulas are ionic."""
    formulas, table = compositions_of(crystals), valences()
    starts, sizes = formulas.offsets[:-1], np.diff(formulas.offsets)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    pull = table.electronegativity[formulas.elements]
    rising = np.lexsort((pull - 10 * (table.usual_charge[formulas.elements] == 0), owner))
    formulas = formulas._replace(elements=formulas.elements[rising], counts=formulas.counts[rising])
    anion = formulas.elements[starts + sizes - 1]
    is_ionic = (sizes > 1) & (table.usual_charge[anion] < 0)

    states = _assign(formulas, table, is_ionic, 0.0)
    is_common = table.log_shares > np.log(0.1)
    is_odd = ~(states <= np.where(is_common, table.states, 0).max(axis=1)[formulas.elements])
    short = np.where(is_ionic & (np.bincount(owner, is_odd, len(sizes)) > 0), anion, 0)
    is_bonded = is_self_bonded(crystals, short)
    states = np.where(is_bonded[owner], _assign(formulas, table, is_bonded, LEAST_CHARGE), states)
    return formulas, states, is_ionic


def oxidation_columns(crystals: Crystals) -> pl.DataFrame:
    """`charge_balanced`, and `oxidation_states` such as `Fe+2.67 O-2`. Null for a metal."""
    (formulas, states, is_ionic), table = _likeliest_states(crystals), valences()
    starts, sizes = formulas.offsets[:-1], np.diff(formulas.offsets)
    owner, anion = np.repeat(np.arange(len(sizes)), sizes), formulas.elements[starts + sizes - 1]
    is_balanced = ~np.isnan(states[starts])
    usual = table.usual_charge[formulas.elements]
    least = np.where(usual < 0, usual, table.lowest[formulas.elements])
    has_spare = np.bincount(owner, least * formulas.counts, len(sizes)) > 0
    conducts = np.bincount(owner, table.conducts[formulas.elements], len(sizes)) > 0
    is_alloy = (table.electronegativity[anion] < 2.2) | (conducts & has_spare)
    is_salt = np.isin(anion, [NUMBERS[symbol] for symbol in SALT_FORMERS])
    is_metal = ~is_ionic | (~is_balanced & is_alloy & ~is_salt)
    terms = pl.DataFrame(
        {"owner": owner, "symbol": pl.Series(SYMBOLS)[formulas.elements], "state": states}
    )
    size = pl.col("state").abs().round(2).cast(pl.String).str.strip_suffix(".0")
    sign = pl.when(pl.col("state") < 0).then(pl.lit("-")).otherwise(pl.lit("+"))
    texts = terms.group_by("owner", maintain_order=True).agg(text=pl.col("symbol") + sign + size)
    return texts.select(
        charge_balanced=pl.when(pl.Series(~is_metal)).then(pl.Series(is_balanced)),
        oxidation_states=pl.when(pl.Series(is_balanced)).then(pl.col("text").list.join(" ")),
    )


@kernel
def _assign(
    formulas: Compositions, table: Valences, wanted: NDArray[np.bool_], least: float
) -> Floats:
    """(n_terms,), NaN where there is none. Each formula's anion comes last."""
    found = np.full(len(formulas.elements), np.nan)
    for c in range(len(wanted)):
        if wanted[c]:
            own = slice(formulas.offsets[c], formulas.offsets[c + 1])
            _likeliest(formulas.elements[own], formulas.counts[own], table, least, found[own])
    return found


@kernel
def _likeliest(elements: Ints, counts: Ints, table: Valences, least: float, best: Floats) -> None:
    n, best_score = len(elements), -np.inf
    most = max(1, int(MAX_ASSIGNMENTS ** (1 / n)))
    slots, trial = np.zeros(n, np.int64), np.empty(n)
    while True:
        charge = score = 0.0
        for t in range(n):
            trial[t] = table.states[elements[t], slots[t]]
            charge += trial[t] * counts[t]
            score += table.log_shares[elements[t], slots[t]]
        for mixed in range(n if charge and score > best_score else int(score > best_score)):
            state = trial[mixed]
            trial[mixed] -= charge / counts[mixed]
            z = elements[mixed]
            cost = _mixing_cost(state, trial[mixed], table.states[z], table.log_shares[z])
            if mixed == n - 1 and state < trial[mixed] <= least + 1e-9 < 0:
                cost = min(cost, 0.1)
            if score - cost > best_score:
                cost += _redox_cost(trial, elements, table.couples)
            if score - cost > best_score and _is_ordered(trial, elements, table):
                best_score = score - cost
                for t in range(n):
                    best[t] = trial[t]
            trial[mixed] = state
        t = 0
        while t < n and (
            slots[t] + 1 >= min(most, 9) or not table.states[elements[t], slots[t] + 1]
        ):
            slots[t], t = 0, t + 1
        if t == n:
            return
        slots[t] += 1


@kernel
def _mixing_cost(state: float, mean: float, states: Floats, log_shares: Floats) -> float:
    """Of reaching `mean` with some atoms in another state of the same sign."""
    cost = 0.0 if mean == state else np.inf
    for slot in range(len(states)):
        other = states[slot]
        if other * state > 0 and (mean - state) * (other - mean) > 0:
            cost = min(cost, MIXING_COST - log_shares[slot])
    return cost


@kernel
def _redox_cost(states: Floats, elements: Ints, couples: Floats) -> float:
    """Of the pair of metals in which one would most readily take an electron from the other."""
    drive = 0.0
    for a in range(len(states)):
        for b in range(len(states)):
            if a != b and min(states[a], states[b]) > 0:
                reached, coming = int(np.ceil(states[a] - 1e-6)), int(states[b] + 1e-6) + 1
                if max(reached, coming) < MOST_STATES:
                    gap = couples[elements[a], reached] - couples[elements[b], coming]
                    if gap - REDOX_SLACK > drive:  # never so for a couple that is not listed
                        drive = gap - REDOX_SLACK
    return REDOX_COST * drive


@kernel
def _is_ordered(states: Floats, elements: Ints, table: Valences) -> bool:
    """Metals may be cations whatever their electronegativity, as tungsten is in WTe2."""
    for a in range(len(states)):
        for b in range(len(states)):
            is_above = table.electronegativity[elements[a]] > table.electronegativity[elements[b]]
            if states[a] > 0 > states[b] and is_above and table.usual_charge[elements[a]]:
                return False
    return states[-1] < 0
