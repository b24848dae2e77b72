"""The inputs and outputs of simulation codes, alone and in their folders."""

import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.geometry import cell_to_cellpar
from hypothesis import given
from hypothesis import strategies as st

from tests.storage.readers.calculations.samples import (
    AIMS_IN,
    CALCULATIONS,
    CELL,
    LAMMPS,
    OUTCAR,
    PW_IN,
    XSF,
)
from tests.storage.readers.samples import POSCAR, read, write
from tests.storage.readers.test_any_bytes import WORDS, assert_sound
from tests.storage.readers.test_sources import tarred

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_same(crystal, atoms, tolerance=1e-5):
    assert crystal.numbers.tolist() == atoms.numbers.tolist()
    np.testing.assert_allclose(cell_to_cellpar(crystal.lattice), atoms.cell.cellpar(), tolerance)
    shifts = crystal.frac_coords - atoms.get_scaled_positions()
    np.testing.assert_allclose(shifts, shifts.round(), atol=tolerance)


@pytest.mark.parametrize("name", CALCULATIONS)
def test_the_last_geometry_is_read_under_any_name(read_file, caplog, name):
    text = CALCULATIONS[name]
    pasted = text if name == "vasprun.xml" else text.replace(" cell", "\u00a0cell")
    for saved_as, content in [(name, text), ("x", pasted.replace("\n", "\r\n").encode("utf-16"))]:
        outcome = read_file(saved_as, content)
        assert (outcome.formulas, outcome.rejected) == (["Cl1 Cs1"], [])
        assert_same(outcome.crystals[0], Atoms("CsCl", [[0] * 3, [2.1] * 3], cell=[4.2] * 3))
    assert not caplog.text


@pytest.mark.parametrize("kind", ["espresso-in", "castep-cell", "aims", "xsf", "lammps-data"])
def test_a_triclinic_cell_as_ase_writes_it(tmp_path, kind):
    coords = np.random.default_rng(0).random((4, 3))
    atoms = Atoms("CoNiO2", scaled_positions=coords, cell=[5, 6, 7, 80, 95, 105], pbc=True)
    options = {
        "espresso-in": {"pseudopotentials": dict.fromkeys(atoms.symbols, "a.upf")},
        "lammps-data": {"masses": True, "atom_style": "full"},
    }
    ase.io.write(tmp_path / "a", atoms, format=kind, **options.get(kind, {}))
    [crystal] = read(tmp_path / "a").crystals
    assert_same(crystal, atoms)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("aims/relax.out", "aims-output"),
        ("castep/md.castep", "castep-castep"),
        ("vasp/OUTCAR_example_1", "vasp-out"),
        ("vasp/vasprun_pstress.xml", "vasp-xml"),
    ],
)
def test_real_outputs_agree_with_ase(name, kind):
    path = Path(ase.__file__).parent / "test/testdata" / name
    if not path.is_file():
        pytest.skip("this ASE ships no such file")
    [crystal] = read(path).crystals
    assert_same(crystal, ase.io.read(path, format=kind))


@pytest.mark.parametrize(
    ("ibrav", "share", "angles"),
    [
        (2, 1 / 4, [60, 60, 60]),
        (-3, 1 / 2, [109.4712] * 3),
        (4, 1.5 * 0.75**0.5, [90, 90, 120]),
        (5, 0.5**0.5, [60, 60, 60]),
        (-5, 0.5**0.5, [60, 60, 60]),
        (12, 1.8 * 0.75**0.5, [90, 90, 60]),
        (14, 1.8 * 0.75**0.5, [60, 90, 90]),
    ],
)
def test_cells_from_ibrav(read_file, ibrav, share, angles):
    cell = f"ibrav={ibrav}, celldm(1)=10, celldm(2)=1.2, celldm(3)=1.5, celldm(4)=0.5"
    [crystal] = read_file("a.in", PW_IN.replace("ibrav = 1, A = 4.2", cell)).crystals
    assert abs(np.linalg.det(crystal.lattice)) == pytest.approx(share * 5.29177**3, rel=1e-5)
    assert cell_to_cellpar(crystal.lattice)[3:] == pytest.approx(angles, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "reason", "words"),
    [
        (PW_IN.replace("nat = 2", "nat = 1"), "formula_mismatch", "2 are listed"),
        (PW_IN.replace("nat = 2", "nat = 99999999"), "too_large", "atoms"),
        (PW_IN.replace("{crystal}", "crystal_sg"), "unreadable", "space group"),
        (PW_IN.replace("Cs1", "NH3"), "unknown_element", "NH3"),
        (PW_IN * 2, "unreadable", "2 ATOMIC_POSITIONS"),
        (CELL.replace("SPIN=1", "MIXTURE:( 1 0.5)"), "disordered", "mixture"),
        (CELL.replace("bohr", "inch"), "unreadable", "inch"),
        (CELL * 2, "unreadable", "its own file"),
        (AIMS_IN * 2, "unreadable", "its own file"),
        ("atom 0 0 0 H\natom 0 0 1 H\n", "no_lattice", "cell"),
        (OUTCAR.replace("Cl 06", "H.75 06"), "unknown_element", "H.75"),
        (OUTCAR[:200], "unreadable", "no whole geometry"),
        (XSF + "8 1 1 1\n", "formula_mismatch", "3 are listed"),
        (LAMMPS.replace("Masses\n\n1 132.905\n2 35.453\n", ""), "unknown_element", "no mass"),
        (LAMMPS.replace("132.905", "1.0"), "unknown_element", "mass 1 "),
        (LAMMPS.replace("132.905", "15.035"), "unknown_element", "15.035"),
        (LAMMPS.replace("0 4.2 zlo zhi\n", ""), "no_lattice", "cell"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_rejections(read_file, text, reason, words):
    read_file("a", text).assert_rejected(reason, words)


def test_a_force_fields_name_gives_way_to_the_mass(read_file):
    assert read_file("a", LAMMPS.replace("132.905", "12.011 # CA")).formulas == ["C1 Cl1"]


@pytest.mark.parametrize("name", sorted(CALCULATIONS.keys() - {"geometry.in", "a.xsf", "a.data"}))
@given(share=st.floats(0, 1))
def test_a_cut_file_gives_a_whole_step_or_a_rejection(read_file, name, share):
    text = CALCULATIONS[name]
    outcome = read_file(name, text[: text.rfind("\n", 0, int(share * len(text))) + 1])
    assert len(outcome.crystals) + len(outcome.rejected) == 1
    for crystal in outcome.crystals:
        assert crystal.lattice[0, 0].round(4) in (4.2, 5.0)
        np.testing.assert_allclose(crystal.frac_coords, [[0] * 3, [0.5] * 3], atol=1e-5)


@given(
    name=st.sampled_from(sorted(CALCULATIONS)),
    edits=st.lists(st.tuples(st.integers(0, 10**4), st.sampled_from(WORDS)), max_size=3),
)
def test_damaged_words(read_file, name, edits):
    words = re.split(r"(\s+)", CALCULATIONS[name])
    for at, word in edits:
        words[at % len(words)] = word
    assert_sound(read_file(name, "".join(words)))


def test_a_calculation_is_one_crystal(tmp_path):
    files = {f"all/{name}": text for name, text in CALCULATIONS.items()}
    files |= dict.fromkeys(["all/POSCAR", "all/POSCAR-001", "b/POSCAR.orig"], POSCAR)
    files |= dict.fromkeys(["b/CONTCAR.relax1", "b/CONTCAR.relax2"], POSCAR)
    files |= {"c/CONTCAR": "", "c/OUTCAR": OUTCAR, "c/POSCAR": POSCAR}
    files |= {"d/one.in": PW_IN, "d/two.in": PW_IN}
    own = ["POSCAR-001", "a.data", "a.geom", "a.relax.out", "a.xsf", "aims.out", "vasprun.xml"]
    ids = [*(f"all/{name}" for name in own), "b/CONTCAR.relax2", "c/OUTCAR", "d/one.in", "d/two.in"]
    write(tmp_path, {"runs.tgz": tarred(files)})
    for source in (write(tmp_path / "runs", files), tmp_path / "runs.tgz"):
        outcome = read(source)
        assert sorted(outcome.ids) == ids
        assert [rejection.id for rejection in outcome.rejected] == ["c/CONTCAR"]
        assert outcome.n_skipped == len(files) - len(ids) - 1
