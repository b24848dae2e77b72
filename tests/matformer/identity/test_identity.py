import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

from matformer.crystal.crystals import Crystal
from matformer.identity import find_copies
from matformer.identity.cells import add_row, find_alike, make_cells
from tests.matformer.identity.copies import disguised, read_sample, shard_of, supercell

CUBE = Crystal(2.7 * np.eye(3), np.array([29]), np.zeros((1, 3)))
MATCHER = StructureMatcher(ltol=0.01, stol=0.02, angle_tol=0.5, scale=False)


def firsts(crystals):
    """For each crystal, the first that is the same."""
    first = list(range(len(crystals)))
    for row, copy_of, _ in find_copies([shard_of(crystals)]).rows():
        first[row] = copy_of
    return first


def matcher_firsts(crystals):
    structures = [Structure(*crystal) for crystal in crystals]
    first = {}
    for group in MATCHER.group_structures(
        [s.copy(properties={"row": i}) for i, s in enumerate(structures)]
    ):
        rows = [structure.properties["row"] for structure in group]
        first |= dict.fromkeys(rows, min(rows))
    return [first[row] for row in range(len(crystals))]


def stacking(layers):
    """Close-packed layers of copper."""
    lattice = np.array(
        [[2.5, 0, 0], [-1.25, 1.25 * 3**0.5, 0], [0, 0, 2.5 * (2 / 3) ** 0.5 * len(layers)]]
    )
    steps = ["ABC".index(layer) for layer in layers]
    coords = [[step / 3, 2 * step / 3, z / len(layers)] for z, step in enumerate(steps)]
    return Crystal(lattice, np.full(len(layers), 29), np.array(coords))


def doped(host, sites):
    numbers = host.numbers.copy()
    numbers[list(sites)] = 79
    return host._replace(numbers=numbers)


@pytest.mark.parametrize("decimals", [4, 5])
@pytest.mark.parametrize("file", ["mp_2018", "jarvis_2021"])
def test_real_crystals_are_known_in_any_disguise(shared, file, decimals):
    random, known = (
        np.random.default_rng(decimals),
        read_sample(shared / f"data/{file}.parquet", 100),
    )
    pairs = [(row, disguised(known[row], random, decimals)) for row in range(len(known))]
    pairs = [(row, c) for row, c in pairs if np.linalg.norm(c.lattice, axis=1).max() < 60]
    found = find_copies([shard_of(c for _, c in pairs)], [shard_of(known)])
    original = firsts(known)
    assert found["known_as"].to_list() == [original[row] for row, _ in pairs]
    assert len(pairs) > 500


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from(["AB", "ABC", "ABAC", "ABCACB"]))
def test_any_two_supercells_of_a_symmetric_crystal_match(seed, layers):
    random = np.random.default_rng(seed)
    assert firsts([disguised(stacking(layers), random, 5, 4) for _ in range(3)]) == [0, 0, 0]


def test_a_supercell_too_rough_to_reduce_still_matches():
    rough = supercell(CUBE, (3, 2, 1))
    rough.frac_coords[1, 0] += 0.008 / 8.1
    assert firsts([rough, CUBE]) == firsts([CUBE, rough]) == [0, 0]


def test_polytypes_with_the_same_near_neighbours_stay_apart():
    names = ["AB", "ABC", "ABAC", "ABCACB", "ABCBCACAB", "ABCABACB", "ACB", "BCBC", "ABCBACABCBAC"]
    crystals = [stacking(name) for name in names]
    assert firsts(crystals) == matcher_firsts(crystals) == [0, 1, 2, 3, 4, 5, 1, 0, 3]


def test_orderings_group_as_structure_matcher_groups_them():
    host = supercell(CUBE, (2, 2, 2))
    crystals = [doped(host, (0, *others)) for others in itertools.combinations(range(1, 8), 3)]
    assert firsts(crystals) == matcher_firsts(crystals)
    assert len(set(firsts(crystals))) == 6  # the ways to colour half of a cube's corners


def test_copies_are_found_in_a_crowd_of_alike_crystals():
    random, host = np.random.default_rng(0), doped(supercell(CUBE, (4, 4, 4)), [0, 1, 21])
    shaken = [host.frac_coords + random.normal(0, 1e-3, (64, 3)) for _ in range(40)]
    crowd = [host._replace(frac_coords=coords) for coords in shaken]
    assert firsts(crowd + [disguised(each, random, 4) for each in crowd]) == [*range(40)] * 2


def test_dopants_far_apart_differ_by_their_separation():
    host = supercell(CUBE, (10, 10, 10))
    partners = [(5, 0, 0), (5, 5, 0), (5, 5, 5), (4, 3, 0), (0, 0, 5), (0, 7, 4)]
    crystals = [doped(host, (0, 100 * x + 10 * y + z)) for x, y, z in partners]
    assert firsts(crystals) == [0, 1, 2, 3, 0, 3]


def test_small_real_differences_are_kept():
    host = doped(supercell(CUBE, (3, 3, 3)), [0])
    moved = host._replace(frac_coords=host.frac_coords.copy())
    moved.frac_coords[13, 0] += 0.03 / 8.1
    squeezed = host._replace(lattice=0.999 * host.lattice)
    strained = host._replace(lattice=host.lattice @ np.diag([1.003, 1 / 1.003, 1]))
    assert firsts([host, moved, squeezed, strained]) == [0, 1, 2, 3]


def test_a_series_of_small_steps_does_not_chain_into_one():
    series = [CUBE._replace(lattice=(1 + 1e-4 * step) * CUBE.lattice) for step in range(100)]
    assert max(row - first for row, first in enumerate(firsts(series))) == 1


def test_a_wire_in_a_vast_cell():
    wire = Crystal(np.diag([2.5, 9e3, 9e3]), np.array([6, 7]), np.array([[0, 0, 0], [0.5, 0, 0]]))
    assert firsts([wire, supercell(wire, (2, 1, 1))]) == [0, 0]


def test_real_copies_are_those_of_structure_matcher(shared):
    crystals = read_sample(shared / "data/jarvis_2021.parquet", 7)
    found = find_copies([shard_of(crystals)])
    assert len(found) > 30
    for row, copy_of, _ in found.head(30).rows():
        assert MATCHER.fit(Structure(*crystals[row]), Structure(*crystals[copy_of]))


@pytest.mark.parametrize("limit", [10**6, 1], ids=["in memory", "through files"])
def test_rows_count_through_the_shards(monkeypatch, tmp_path, limit):
    for name, value in {"MAX_SIGNATURES": limit, "MAX_CRYSTALS": limit, "MAX_FILES": 3}.items():
        monkeypatch.setattr(f"matformer.identity.{name}", value)
    hcp, fcc, gold, dhcp = stacking("AB"), stacking("ABC"), doped(CUBE, [0]), stacking("ABAC")
    library = [shard_of([hcp, fcc]), shard_of([]), shard_of([gold, hcp, fcc, CUBE])]
    reference = [shard_of([dhcp, dhcp]), shard_of([fcc, gold, fcc])]
    found = find_copies(library, reference, tmp_path)
    assert found.rows() == [(1, None, 2), (2, None, 3), (3, 0, None), (4, 1, 2)]
    assert list(tmp_path.iterdir()) == []


def test_a_crystal_is_known_as_its_copy_of_lowest_energy():
    reference = [shard_of([stacking("AB"), CUBE]), shard_of([supercell(CUBE, (2, 1, 1)), CUBE])]
    found = find_copies([shard_of([CUBE])], reference, energies=np.array([-9, 0.2, 0.1, 0.3]))
    assert found.rows() == [(0, None, 2)]


def test_the_grid_finds_exactly_the_alike_rows():
    random = np.random.default_rng(0)
    features = random.uniform(-1.3, 1.3, (600, 9)) + random.integers(-9, 9, 9)
    features, groups = features.astype(np.float32), random.integers(2, size=600)
    cells, found = make_cells(600), np.empty(600, np.int64)
    for row in range(600):
        alike = (np.abs(features[:row] - features[row]) <= 1).all(1) & (groups[:row] == groups[row])
        add_row(cells, groups, features, row)
        n_found = find_alike(cells, groups, features, row, found)
        assert sorted(found[:n_found]) == np.flatnonzero(alike).tolist()


def test_structures_are_not_loaded_without_a_suspect():
    unloadable = shard_of([CUBE, stacking("AB")])._replace(crystals=None)
    assert find_copies([unloadable]).is_empty()
    assert find_copies([]).columns == ["row", "copy_of", "known_as"]
