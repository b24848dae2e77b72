"""`matformer.load(...).predict(...)`."""

import shutil

import numpy as np
import polars as pl
import pytest
import safetensors.numpy
from ase import Atoms
from ase.build import bulk
from pymatgen.core import Composition, Element, Structure

import matformer
from matformer.crystal.formulas import composition_columns
from matformer.graph.oracle import to_structure
from matformer.properties import find_column, require_column
from tests.matformer import samples
from tests.matformer.samples import ROCK_SALT

COLUMNS = "id formula n_atoms volume_per_atom property unit value lower upper p_within in_domain"


@pytest.fixture(scope="module")
def model():
    return matformer.load("jarvis-formation-energy")


def test_structures_and_atoms_give_a_table_in_order(model):
    frame = model.predict([to_structure(ROCK_SALT), bulk("Cu"), bulk("NaCl", "rocksalt", 5.64)])
    assert frame.columns == COLUMNS.split()
    assert frame["formula"].to_list() == ["NaCl", "Cu", "NaCl"]
    assert frame["value"].to_list() == pytest.approx([-2.0, 0.0, -2.0], abs=0.15)
    assert frame["value"][0] == pytest.approx(frame["value"][2], abs=1e-4)
    assert frame["in_domain"].all()
    assert model.predict([]).schema == frame.schema
    assert len(model.predict(bulk("Cu", cubic=True))) == 1


def test_the_threshold_changes_only_p_within(model):
    narrow, wide = (model.predict([bulk("Si")], threshold=t) for t in (0.005, 0.1))
    assert narrow.drop("p_within").equals(wide.drop("p_within"))
    assert 0 < narrow["p_within"][0] < wide["p_within"][0] < 1
    with pytest.raises(matformer.MatformerError, match="above 0"):
        model.predict([bulk("Si")], threshold=-1)


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.7]]), "no_lattice"),
        (Structure(np.eye(3) * 3, [{"Fe": 0.5, "Ni": 0.5}], [[0, 0, 0]]), "disordered"),
        (Structure(np.eye(3) * 3, ["X"], [[0, 0, 0]]), "unknown_element"),
        (Structure(np.eye(3) * 3, ["O", "O"], [[0, 0, 0], [0, 0, 0.1]]), "overlapping_atoms"),
        ("NaCl.cif", "unreadable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_structure_is_named(model, bad, reason):
    with pytest.raises(matformer.CrystalError, match=f"{reason}: structure 1"):
        model.predict([bulk("Cu"), bad])


def test_a_network_that_a_program_changes_is_the_one_that_scores():
    model = matformer.load("jarvis-formation-energy", device="cpu")
    [before] = model.predict(bulk("Si"))["value"]
    model.network.readout[2].bias.data += 1
    [after] = model.predict(bulk("Si"))["value"]
    assert after - before == pytest.approx(model.card.scaling.scale, abs=1e-4)


def test_weights_of_another_size_are_refused(model, tmp_path):
    path = shutil.copytree(model.folder, tmp_path / "model") / "weights.safetensors"
    arrays = safetensors.numpy.load_file(path)
    arrays["layers.3.D.weight"] = arrays["layers.3.D.weight"][:64]
    safetensors.numpy.save_file(arrays, path)
    with pytest.raises(matformer.MatformerError, match="missing or damaged"):
        matformer.load(path.parent, device="cpu")


def test_an_unknown_model_lists_the_bundled_ones():
    with pytest.raises(matformer.MatformerError, match="jarvis-formation-energy"):
        matformer.load("formation")


def test_strange_crystals_are_out_of_domain(model):
    strange = [
        ROCK_SALT._replace(numbers=np.array([99, 17])),
        ROCK_SALT._replace(lattice=ROCK_SALT.lattice * 3 ** (1 / 3)),
        samples.COPPER._replace(lattice=samples.COPPER.lattice * 0.5 ** (1 / 3)),
        ROCK_SALT._replace(frac_coords=np.array([[0, 0, 0], [0.1, 0.1, 0.1]])),
    ]
    assert model.predict(map(to_structure, strange))["in_domain"].to_list() == [False] * 4


@pytest.mark.filterwarnings("ignore:No Pauling")
def test_formulas_agree_with_pymatgen(shared):
    _, crystals = samples.sample(shared, "mp_2018", 300)
    described = pl.DataFrame(composition_columns(crystals))
    for crystal, row in zip(samples.each(crystals), described.iter_rows(named=True), strict=True):
        truth = Composition("".join(Element.from_Z(z).symbol for z in crystal.numbers))
        ours = Composition(row["formula"])
        assert ours.fractional_composition.almost_equals(truth.fractional_composition)
        assert ours.elements == sorted(truth.elements)
        assert row["chemsys"] == truth.chemical_system == "-".join(row["elements"])


def test_columns_are_found_under_any_of_their_names():
    columns = ["id", "Formation Energy Per Atom", "gap pbe", "my_gap"]
    assert find_column("e_form", columns) == "Formation Energy Per Atom"
    assert find_column("band_gap", columns) == "gap pbe"
    assert find_column("band_gap", ["target"]) is None
    assert require_column("band_gap", ["target"], "a folder") == "target"
    with pytest.raises(matformer.MatformerError, match=r"no column 'taget'. Choose one of: target"):
        require_column("taget", ["target"], "a folder")
