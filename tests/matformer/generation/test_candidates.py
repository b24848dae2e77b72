from collections import Counter
from itertools import combinations

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pymatgen.analysis.structure_matcher import StructureMatcher

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystals
from matformer.crystal.formulas import composition_columns
from matformer.errors import MatformerError
from matformer.generation.candidates import Library
from matformer.generation.prototypes import aflow_crystals, find_prototypes
from matformer.generation.systems import parse_systems
from matformer.graph.oracle import to_structure
from tests.matformer import samples


@pytest.fixture(scope="module")
def aflow():
    return find_prototypes(aflow_crystals(), max_atoms=40)


def generate(prototypes, *patterns, limit=None, subsystems=False):
    library = Library(parse_systems(patterns, subsystems=subsystems), prototypes, limit)
    table = pa.concat_tables(map(library.build, library.plans()))
    assert len(table) == library.n_candidates
    crystals = Crystals.from_arrow(table)
    return pl.from_arrow(table).hstack(pl.DataFrame(composition_columns(crystals))), crystals


def test_candidates_are_sound_and_have_distinct_ids(aflow):
    table, crystals = generate(aflow, "H-Cs-F", subsystems=True)
    assert not find_faults(crystals)
    assert table["id"].is_unique().all()
    assert set(table["chemsys"]) == {"Cs-F-H", "Cs-F", "Cs-H", "F-H", "Cs", "F", "H"}
    assert table["prototype"].n_unique() > 150


def test_no_crystal_comes_twice(aflow):
    small = [each for each in aflow if sum(each.counts) <= 4]
    table, crystals = generate(small, "Mg-Zn", "Li-Mg-Zn")
    assert table["prototype"].str.starts_with("AB_cF8_225").sum() == 1  # rock salt, swapped
    matcher = StructureMatcher(ltol=0.01, stol=0.01, angle_tol=0.5, primitive_cell=False)
    structures = [to_structure(each) for each in samples.each(crystals)]
    pairs = [(a, b) for a, b in combinations(structures, 2) if a.composition == b.composition]
    assert len(pairs) > 100
    assert not any(matcher.fit(a, b, skip_structure_reduction=True) for a, b in pairs)


def test_a_limit_keeps_the_start_and_is_shared_fairly(aflow):
    everything, _ = generate(aflow, "Li-*-O", limit=1000)
    few, _ = generate(aflow, "Li-*-O", limit=200)
    assert few.equals(everything.head(200))
    assert set(Counter(few["chemsys"]).values()) == {2, 3}
    for _, system in everything.group_by("chemsys"):
        assert system["plausibility"].is_sorted(descending=True)


def test_what_a_small_system_cannot_use_goes_to_the_others(aflow):
    n_elemental = len(generate(aflow, "Fe")[0])
    table, _ = generate(aflow, "Fe", "Fe-O", limit=3 * n_elemental)
    assert Counter(table["chemsys"]) == {"Fe": n_elemental, "Fe-O": 2 * n_elemental}


def test_an_id_and_its_cell_do_not_depend_on_the_rest_of_the_library(aflow):
    alone, _ = generate(aflow, "Li-Fe-O", limit=20)
    among, _ = generate(aflow, "Na-Cl", "O-Fe-Li", subsystems=True)
    assert alone.equals(among.filter(chemsys="Fe-Li-O").head(20))


def test_the_likeliest_are_what_a_chemist_expects(aflow):
    table, crystals = generate(aflow, "K-Br", limit=1)
    assert table["prototype"][0].startswith("AB_c")
    assert crystals.volume_per_atom[0] == pytest.approx(36, rel=0.15)
    assert "SrTiO3" in generate(aflow, "Sr-Ti-O", limit=3)[0]["formula"]


def test_a_known_crystal_is_proposed_as_its_source_has_it():
    salt = samples.repeat(samples.ROCK_SALT, (2, 1, 1))
    table, crystals = generate(find_prototypes([("salt", salt)], 40), "Na-Cl", "K-Cl")
    assert table.select("formula", "substituted_from").rows() == [("NaCl", "salt"), ("KCl", "salt")]
    assert np.array_equal(crystals[0].lattice, salt.lattice)
    assert crystals.n_atoms.tolist() == [4, 2]


def test_a_system_that_no_prototype_fits_is_explained(aflow):
    with pytest.raises(MatformerError, match="No prototype has 7 elements"):
        generate(aflow, "Li-Na-K-Rb-Cs-Fe-O")
