from fractions import Fraction

import pytest
from ase.build import bulk

from matformer.crystal.crystals import crystal_from_structure
from matformer.errors import MatformerError
from matformer.generation.substitution import Substitutions, parse_replacements
from tests.own_samples import perovskite


@pytest.mark.parametrize(
    ("text", "share"),
    [("1/4", "1/4"), ("25 %", "1/4"), (".15", "3/20"), ("0.33", "1/3"), ("0.031", "1/32"), (1, 1)],
)
def test_a_share_is_the_nearest_that_a_small_supercell_holds(text, share):
    assert parse_replacements([f"Ca=Ba:{text}"])[0].share == Fraction(share)


@pytest.mark.parametrize("text", ["0.02", "1/64", "0.99", "99%", "1.01", "0", "1/0", "1e9999", "x"])
def test_a_share_that_no_supercell_comes_near_is_refused(text):
    with pytest.raises(MatformerError, match="from 1/32 to 31/32, or 1"):
        parse_replacements([f"Ca=Ba:{text}"])


def test_a_rounded_share_is_told(caplog):
    parents = [("parent", crystal_from_structure(perovskite()))]
    Substitutions(parents, parse_replacements(["Ca=Ba:0.25"]))
    assert not caplog.text
    Substitutions(parents, parse_replacements(["Ca=Ba:0.33"]))
    assert "The share 0.33 of Ca is rounded to 1/3" in caplog.text


@pytest.mark.parametrize(
    ("lattice", "share", "n_orderings"),
    # One atom in each distinct superlattice, as Hart and Forcade (2008) count those.
    [("fcc", "1/4", 7), ("fcc", "1/8", 20), ("sc", "1/4", 9), ("sc", "1/3", 3)],
)
def test_every_distinct_ordering_comes_once(lattice, share, n_orderings):
    parents = [("parent", crystal_from_structure(bulk("Cu", lattice, 3.6)))]
    made = Substitutions(parents, parse_replacements([f"Cu=Au:{share}"]))
    assert made.n_candidates == n_orderings
