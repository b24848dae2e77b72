from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from matformer.choices import MAX_SUPERCELL_ATOMS
from matformer.crystal.crystals import Crystal, Crystals, DisorderedCrystal, structure_of
from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.disorder.means import mean_scores
from matformer.disorder.orderings import order
from matformer.errors import CrystalError
from matformer.properties import class_property, property_of

CORNER, CENTRE = (0, 0, 0), (0.5, 0.5, 0.5)


def crystal(*entries, lengths=(4, 4, 4)):
    """Each entry is a symbol, an occupancy and a position."""
    symbols, shares, places = zip(*entries, strict=True)
    numbers = np.array([NUMBERS[symbol] for symbol in symbols], np.int16)
    cell = Crystal(np.diag(lengths).astype(float), numbers, np.array(places, float))
    return DisorderedCrystal(cell, np.array(shares, float))


def doped(share):
    return crystal(("K", share, CORNER), ("Cs", 1 - share, CORNER), ("Cl", 1, CENTRE))


def counts(cell):
    return Counter(SYMBOLS[number] for number in cell.numbers)


@st.composite
def mixtures(draw):
    entries = [("O", 1, (0.5, 0.5, 0))]
    for symbols, place in ((("Fe", "Ni", "Co"), CORNER), (("Li", "Na"), CENTRE)):
        weights = np.array([draw(st.integers(1, 60)) for _ in symbols])
        shares = weights / (weights.sum() + draw(st.sampled_from([0, 0, 7, 40])))
        entries += [(symbol, n, place) for symbol, n in zip(symbols, shares, strict=True)]
    return crystal(*entries, lengths=[draw(st.floats(3.5, 9)) for _ in range(3)])


@given(mixtures())
def test_the_stated_miss_is_the_true_one_and_is_small(mixed):
    found = order(mixed, 3)
    wanted = np.bincount(mixed.entries.numbers, mixed.occupancies) / mixed.occupancies.sum()
    for cell in found.cells:
        held = np.bincount(cell.numbers) / len(cell.numbers)
        assert np.abs(held - wanted).max() == pytest.approx(found.composition_miss, abs=1e-5)
        assert set(cell.numbers) == set(mixed.entries.numbers)
        n_cells = np.linalg.det(cell.lattice) / np.linalg.det(mixed.entries.lattice)
        assert n_cells == pytest.approx(counts(cell)["O"])
        assert len(cell.numbers) <= MAX_SUPERCELL_ATOMS + 1
    assert found.composition_miss < 0.012


@settings(max_examples=25)
@given(mixtures(), st.randoms())
def test_the_draw_does_not_depend_on_the_order_of_the_sites(mixed, random):
    (lattice, numbers, coords), shares = mixed
    at = random.sample(range(len(numbers)), len(numbers))
    shuffled = DisorderedCrystal(Crystal(lattice, numbers[at], coords[at]), shares[at])
    first, second = (Crystals.stack(order(each, 3).cells).keys() for each in (mixed, shuffled))
    assert first == second and len(set(first)) == 3


@settings(max_examples=25)
@given(st.floats(0.2, 1.6), st.floats(0.1, 0.5), st.floats(0.1, 0.5))
def test_sites_that_lie_too_close_are_never_filled_together(gap, first, second):
    split = crystal(("Li", first, CORNER), ("Li", second, (gap / 5, 0, 0)), ("Cl", 1, CENTRE))
    split = split._replace(entries=split.entries._replace(lattice=5 * np.eye(3)))
    found = order(split, 3)
    for cell in found.cells:
        distances = structure_of(cell).distance_matrix
        assert distances[~np.eye(len(distances), dtype=bool)].min() > 2
    assert found.composition_miss < 0.012


def test_the_supercell_is_small_and_compact():
    found = order(doped(0.125), 1)
    assert counts(found.cells[0]) == {"K": 1, "Cs": 7, "Cl": 8}
    assert np.linalg.norm(found.cells[0].lattice, axis=1).min() >= 8 - 1e-9
    assert found[1:] == ("Cs0.875K0.125Cl", 0, None)


def test_a_dopant_that_is_too_dilute_is_kept_and_named():
    found = order(doped(0.001), 2)
    assert (counts(found.cells[0])["K"], found.too_dilute) == (1, "K")
    assert (found.formula, found.composition_miss) == ("Cs0.999K0.001Cl", pytest.approx(0.0045))
    assert order(crystal(("Cs", 1, CORNER), ("Cl", 0.998, CENTRE)), 1).too_dilute == "vacancies"


def test_thirds_that_were_rounded_leave_no_vacancy():
    found = order(crystal(*((symbol, 0.333, CORNER) for symbol in ("Cr", "Co", "Ni"))), 1)
    assert (counts(found.cells[0]), found.too_dilute) == ({"Cr": 3, "Co": 3, "Ni": 3}, None)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([("Fe", 0.8, CORNER), ("Ni", 0.8, CORNER)], "add up to 1.6"),
        ([("Fe", -0.5, CORNER)], "negative"),
        ([("Fe", 0.5, (np.nan, 0, 0))], "position"),
        ([("Li", 0.9, CORNER), ("Li", 0.9, (0.2, 0, 0))], "too close"),
        ([("Li", 0.5, CORNER), ("O", 1, (0.05, 0, 0))], "in an ordering"),
    ],
)
def test_what_cannot_be_ordered_is_refused(entries, words):
    with pytest.raises(CrystalError, match=words):
        order(crystal(*entries), 2)


def scores(estimates, log_errors=0.0):
    columns = {"log_error": np.zeros(len(estimates)) + log_errors, "log_novelty": 0.0}
    flags = {"in_domain": np.arange(len(estimates)) > 0, "seen_in_training": False}
    return pl.DataFrame({"estimate": np.array(estimates, float)} | columns | flags)


def test_the_mean_is_that_of_the_values_as_they_are_shown():
    gaps = mean_scores(property_of("band_gap"), scores([-1, 1, 2, 2]), 2)
    assert gaps.select("estimate", "in_domain").rows() == [(0.5, False), (2, True)]
    assert gaps["spread"].to_list() == pytest.approx([0.5**0.5, 0])
    moduli = mean_scores(property_of("bulk_modulus"), scores([1, 2]), 2)
    assert 10 ** moduli["estimate"][0] == pytest.approx(55)


def test_orderings_that_disagree_on_the_class_make_it_less_sure():
    voted = mean_scores(class_property("kind", ["a", "b"]), scores([1, 1, 0], -30.0), 3)
    assert voted.select("estimate", "log_error").row(0) == pytest.approx((1, np.log(0.5)))
