import numpy as np
import pytest
from ase.build import bulk

from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.generation.candidates import Library, estimated_scales, scaled
from matformer.generation.guesses import guessed_examples
from matformer.generation.plausibility import charge_balance, substitution_chances
from matformer.generation.prototypes import find_prototypes
from matformer.generation.superstructures import superstructures
from matformer.generation.symmetry import space_group_of
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.graph.volumes import estimate_volumes
from tests.matformer import samples

UNRELAXED = GraphSettings(angles=True, estimated_volume=True)


def groups(crystals):
    found = find_prototypes(crystals.items(), max_atoms=40)
    return sorted(sorted(member.id for member in each.members) for each in found)


def test_crystals_are_grouped_by_type_whatever_their_cell_and_elements():
    rng = np.random.default_rng(0)
    made = {
        "NaCl": bulk("NaCl", "rocksalt", 5.64),
        "MgO": bulk("OMg", "rocksalt", 4.2, cubic=True),
        "CsCl": bulk("CsCl", "cesiumchloride", 4.1),
        "ZnS": bulk("ZnS", "zincblende", 5.4),
        "ZnO": bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38),
        "GaN": bulk("GaN", "wurtzite", 3.19, c=5.19, u=0.377),
        "flat": bulk("ZnO", "wurtzite", 3.25, c=9.0, u=0.45),  # the same Wyckoff positions
    }
    cells = {id: samples.everything(crystal_from_structure(each), rng) for id, each in made.items()}
    assert groups(cells) == [["CsCl"], ["GaN", "ZnO"], ["MgO", "NaCl"], ["ZnS"], ["flat"]]


def test_members_agree_on_which_slot_is_which(shared):
    rows, crystals = samples.sample(shared, "mp_2018", 1500)
    found = find_prototypes(zip(rows["id"].to_pylist(), samples.each(crystals), strict=True), 5)
    [perovskite] = [each for each in found if each.name.startswith("ABC3_cP5_221")]
    assert len(perovskite.members) > 5

    def nearest_to_third(member):
        offsets = member.cell.frac_coords[:2] - member.cell.frac_coords[2]
        return np.linalg.norm(offsets - np.rint(offsets), axis=1).argmin()

    assert len({nearest_to_third(member) for member in perovskite.members}) == 1


def test_like_elements_are_likelier_substitutes():
    chance = substitution_chances()
    assert chance[11, 19] > 10 * chance[11, 8]  # K for Na, not O
    assert chance[16, 34] > 10 * chance[16, 26]  # Se for S, not Fe
    assert 0 < chance.min() <= chance.max() == 1


def test_charge_balance_counts_only_in_ionic_compounds():
    counts = np.array([[1, 1, 2], [5, 1, 4], [1, 1, 7], [7, 1, 1]])
    oxides = charge_balance(np.tile([3, 26, 8], (4, 1)), counts)
    assert (oxides[:2] == 1).all()
    assert (oxides[2:] < 0.1).all()
    assert (charge_balance(np.tile([3, 26, 13], (4, 1)), counts) == 1).all()


@pytest.fixture(scope="module")
def small(shared):
    rows, crystals = samples.sample(shared, "mp_2018", 6000)
    chosen = np.flatnonzero(crystals.n_atoms <= 12)
    return crystals.take(chosen), rows["split"].to_numpy()[chosen]


def test_a_rebuilt_held_out_crystal_gets_nearly_its_own_volume(small):
    crystals, split = small
    [job] = guessed_examples(
        crystals,
        crystals.volume_per_atom,
        split,
        GraphSettings(angles=True),
        only="rebuilt",
        of_split="test",
    )
    examples = job()
    errors = np.exp(examples.graphs.mean(examples.graphs.sites[:, -1])) / examples.labels - 1
    assert len(errors) > 50
    assert 0.002 < np.median(np.abs(errors)) < 0.06


def test_held_out_crystals_lend_their_cells_to_none(small):
    crystals, _ = small
    split = np.full(300, "test")
    jobs = guessed_examples(
        crystals.take(range(300)), np.ones(300), split, UNRELAXED, only="rebuilt"
    )
    assert not list(jobs)


def test_guesses_keep_their_crystals_label_split_and_identity(small):
    crystals, split = small[0].take(range(400)), small[1][:400]
    [job] = guessed_examples(crystals, np.arange(400.0), split, UNRELAXED)
    examples, relaxed = job(), build_graphs(crystals, UNRELAXED)
    rows = examples.labels.astype(int)
    assert set(rows) == set(range(400))
    assert len(rows) > 2 * 400
    assert (examples.split == split[rows]).all()
    assert (examples.graphs.fingerprint == relaxed.fingerprint[rows]).all()
    mean_number = examples.graphs.mean(examples.graphs.numbers)
    assert mean_number == pytest.approx(relaxed.mean(relaxed.numbers)[rows])
    assert np.array_equal(job().graphs.distance, examples.graphs.distance)


def test_the_estimated_volume_hides_the_given_one(small):
    crystals = small[0].take(range(200))
    usual = build_graphs(crystals, UNRELAXED)
    resized = build_graphs(scaled(crystals, estimated_scales(crystals)), GraphSettings(angles=True))
    same = usual.n_edges == resized.n_edges  # a near tie may fall the other way
    assert same.mean() > 0.9
    usual, resized = (each.take(np.flatnonzero(same)) for each in (usual, resized))
    assert np.median(np.abs(usual.distance - resized.distance)) < 1e-5
    assert np.median(np.abs(usual.sites - resized.sites), axis=0).max() < 1e-5


def test_the_volumes_that_stored_models_rely_on_do_not_change():
    crystals = Crystals.stack([samples.COPPER, samples.ROCK_SALT])
    volumes = estimate_volumes(build_graphs(crystals, GraphSettings()), crystals.volume_per_atom)
    assert volumes == pytest.approx([12.111, 23.777], abs=1e-3)


def test_the_orderings_of_copper_are_the_textbooks():
    copper = crystal_from_structure(bulk("Cu"))
    found = [(len(d.cell.numbers), space_group_of(d.cell)) for d in superstructures(copper, 29)]
    assert found[:3] == [(2, 123), (2, 166), (4, 221)]  # L1₀, L1₁ and L1₂
    assert (4, 139) in found and (3, 71) in found  # D0₂₂, and MoPt₂


def test_a_superstructure_has_the_votes_of_its_own_parent_compound():
    def proposed(*others):
        salts = ["LiF", "NaF", "KF", "NaCl", "KCl", "MgO", "CaO", *others]
        given = [(name, crystal_from_structure(bulk(name, "rocksalt", 4.6))) for name in salts]
        types = find_prototypes(given, 40, {3})
        tables = [job() for job in Library([(6, 7, 22)], types).jobs()] if types else []
        rows = (row for table in tables for row in table.to_pylist())
        return {row["id"].rpartition("-")[0]: row["plausibility"] for row in rows}

    assert proposed() == {}  # too few to be a common type
    assert proposed("TiC")["Ti4C3N-221"] > 10 * proposed("RbCl")["Ti4C3N-221"]
