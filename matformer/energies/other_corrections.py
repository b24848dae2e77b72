"""Telling the Materials Project's corrections of 2018 from MP2020's, by where energies lie.

The two agree on metals and differ by an amount that follows from the formula, so a model of either
scale misses the other's compounds in a pattern that its own errors do not have.
"""

import logging
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals, structure_of
from matformer.crystal.elements import MAX_NUMBER, NUMBERS, SYMBOLS
from matformer.energies.corrections import mp2020, mp2020_corrections, quietly, usual_entry
from matformer.numerics.arrays import Floats
from matformer.numerics.ragged import flat_values
from matformer.properties import MP_GGA

log = logging.getLogger(__name__)

MP_2018 = "mp-2018"
# For each scale, the other corrections' name, and the sign of `shifts_to_2018` that leads there.
OTHERS = {MP_GGA: ("the corrections of 2018", 1), MP_2018: ("the MP2020 corrections", -1)}
# eV an atom. The scheme of 2018 raised these gases, where MP2020 lowers their compounds.
_RAISED_GASES = {"H": 0.15, "N": 0.38, "F": 0.49, "Cl": 0.59}
TELLING_SHIFT = 0.02  # eV/atom; a smaller one is lost in a model's error
LOG_ODDS = 5  # for the other corrections, summed over chemical systems
MAX_LOG_ODDS = 2  # of one system, so that no few outliers decide
LEFT_OVER = 0.75  # of the usual miss, at most, once the shift is taken off


def corrections_on(scale: str | None, crystals: Crystals) -> Floats:
    """eV/atom, to add to uncorrected energies. Only the Materials Project's scales have any."""
    if scale == MP_GGA:
        return mp2020_corrections(crystals)
    return corrections_of_2018(crystals) if scale == MP_2018 else np.zeros(len(crystals))


def corrections_of_2018(crystals: Crystals) -> Floats:
    """eV/atom: for oxides, sulfides and a Hubbard U, and for the elements that are gases."""
    corrections = np.zeros(len(crystals))
    for c in range(len(crystals)):
        symbols = {SYMBOLS[z] for z in crystals[c].numbers}
        if len(symbols) == 1:
            corrections[c] = _RAISED_GASES.get(symbols.pop(), 0)
            continue
        anions, hubbard = _scheme_of_2018()
        with quietly():
            entry = usual_entry(structure_of(crystals[c]))
            total = anions.get_correction(entry) + hubbard.get_correction(entry)
        corrections[c] = total.nominal_value / crystals.n_atoms[c]
    return corrections


def shifts_to_2018(crystals: Crystals) -> Floats:
    """eV/atom: a formation energy of 2018 less that by MP2020, from the formula alone."""
    shares = element_shares(crystals)
    negativity, by_anion = _tables()
    anions = np.where(shares > 0, negativity, -1).argmax(axis=1)
    return np.where(shares.max(axis=1) < 1, (shares * by_anion[anions]).sum(axis=1), 0)


def other_corrections(sample: pl.DataFrame, scale: str | None) -> str | None:
    """A clause with the evidence, if the energies sit where the other corrections would put them.

    `sample` has `numbers`, `chemsys` and the `energy` in doubt, with the `value` that is expected
    on `scale` and its 90% interval, `lower` and `upper`.
    """
    if scale not in OTHERS or sample.is_empty():
        return None
    name, sign = OTHERS[scale]
    atoms = Crystals.bare(*flat_values(sample.select("numbers").to_arrow()["numbers"], np.int16))
    miss, shift = pl.col("energy") - pl.col("value"), pl.col("shift")
    telling = (
        sample.with_columns(shift=sign * shifts_to_2018(atoms))
        .filter(shift.abs() > TELLING_SHIFT)
        .with_columns(here=miss.abs(), there=(miss - shift).abs())
    )
    # As for errors of a Laplace distribution, whose 90% interval is 4.6 scales wide.
    odds = (pl.col("here") - pl.col("there")) * 4.6 / (pl.col("upper") - pl.col("lower"))
    by_system = telling.group_by("chemsys").agg(odds=odds.mean().clip(-MAX_LOG_ODDS, MAX_LOG_ODDS))
    if by_system["odds"].sum() < LOG_ODDS:
        return None
    here, there = telling.select("here", "there").median().row(0)
    if there > LEFT_OVER * here:
        return None
    return (
        f"its compounds with anions seem to have {name}: {len(telling):,} such "
        f"crystals are typically {here:.3f} eV/atom from the scale '{scale}', and {there:.3f} "
        "from that one"
    )


def warn_of_other_corrections(source: str, sample: pl.DataFrame, scale: str | None) -> None:
    if evidence := other_corrections(sample, scale):
        log.warning(
            "%s states no energy scale, and %s. Results on two scales do not compare; "
            "`matformer collect` puts VASP's outputs on '%s'.",
            *(source, evidence, MP_GGA),
        )


@cache
def _scheme_of_2018() -> tuple[Any, Any]:
    """pymatgen's corrections for anions, and for a Hubbard U."""
    from pymatgen.entries import compatibility

    with quietly():
        parts = compatibility.MaterialsProjectCompatibility().corrections
    anions, hubbard = (
        next(part for part in parts if isinstance(part, kind))
        for kind in (compatibility.AnionCorrection, compatibility.UCorrection)
    )
    return anions, hubbard


@cache
def _tables() -> tuple[Floats, Floats]:
    """Each element's electronegativity; and by anion and element, the shift in eV an atom."""
    from pymatgen.core import Element

    with quietly():
        negativity = np.nan_to_num([0, *(Element.from_Z(z).X for z in range(1, MAX_NUMBER + 1))])
    old_anions, old_u = _scheme_of_2018()
    old = {"O": old_anions.oxide_correction["oxide"], "S": old_anions.sulfide_correction["sulfide"]}
    new = mp2020().comp_correction | {"O": mp2020().comp_correction["oxide"]}
    shifts = np.zeros((MAX_NUMBER + 1, MAX_NUMBER + 1))
    for gas, raised in _RAISED_GASES.items():
        shifts[:, NUMBERS[gas]] -= raised
    for anion in new.keys() & NUMBERS.keys():
        shifts[NUMBERS[anion], NUMBERS[anion]] += old.get(anion, 0) - new[anion]
    for anion, metals in mp2020().u_corrections.items():
        for metal, value in metals.items():
            shifts[NUMBERS[anion], NUMBERS[metal]] += old_u.u_corrections[anion][metal] - value
    return negativity, shifts
