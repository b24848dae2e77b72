import gemmi
import numpy as np
import pytest

from storage.readers.structures.cif_syntax import split_blocks
from storage.readers.structures.stated_formula import parse_formula
from storage.readers.structures.symmetry import expand, lattice_of, operations_of
from tests.storage.readers.samples import CIF, cif

SALT = "Na1 0 0 0; Cl1 0.5 0.5 0.5"
SALT_CELL = (5.64, 5.64, 5.64, 90, 90, 90)
SILICON_CELL = (5.43, 5.43, 5.43, 90, 90, 90)
SYMBOL = "_symmetry_space_group_name_H-M"


def listed(symbol, count=None):
    operations = [op.triplet() for op in gemmi.SpaceGroup(symbol).operations()][:count]
    return "\n".join(["loop_", "_symmetry_equiv_pos_as_xyz", *operations])


@pytest.mark.parametrize(
    "header",
    [
        f"{SYMBOL} 'F m -3 m'",
        f"{SYMBOL} Fm3m",
        f"{SYMBOL} FM-3M",
        f"{SYMBOL} F m -3 m",
        f"{SYMBOL} 'F 4/m -3 2/m'",
        f"{SYMBOL} ‘F m −3 m’",
        f"{SYMBOL}\n;\nF m -3 m\n;",
        "_space_group.IT_number 225",
        "_space_group_name_Hall '-F 4 2 3'",
        listed("Fm-3m"),
        listed("Fm-3m").upper().replace(",", ", "),
        f"{SYMBOL} Fm-3m\n_chemical_formula_sum 'Cl Na'\n_cell_formula_units_Z 4\n{listed('P1')}",
        f"_publ_author_name O'Keeffe and Müller\n_journal_year\n{SYMBOL} Fm-3m",
        f"{SYMBOL} Fm-3m\nloop_\n_symmetry_equiv_pos_as_xyz\n_cell_volume 179.4",
    ],
    ids=lambda header: header[:70],
)
def test_every_way_to_give_the_symmetry(read_file, header):
    assert read_file("a.cif", cif(SALT, header, SALT_CELL)).formulas == ["Cl4 Na4"]


@pytest.mark.parametrize(
    ("symbol", "site"),
    [
        ("'F d -3 m :1'", "0 0 0"),
        ("'F d -3 m S'", "0 0 0"),
        ("'F d -3 m Z'", "0.125 0.125 0.125"),
        ("'F d -3 m (origin choice 2)'", "1/8 1/8 1/8"),
        ("Fd-3m\n_space_group_IT_coordinate_system_code 2", "0.125 0.125 0.125"),
        ("Fd-3m", "0 0 0"),
        ("Fd-3m", "0.125 0.125 0.125"),
    ],
)
def test_origin_choice(read_file, symbol, site):
    text = cif(f"Si1 {site}", f"{SYMBOL} {symbol}", SILICON_CELL)
    assert read_file("a.cif", text).formulas == ["Si8"]


def test_formula_settles_the_origin_of_spinel(read_file):
    sites = "Mg .125 .125 .125; Al .5 .5 .5; O .2624 .2624 .2624"
    header = f"{SYMBOL} Fd-3m\n_chemical_formula_sum 'Al2 Mg O4'"
    text = cif(sites, header, (8.08, 8.08, 8.08, 90, 90, 90))
    assert read_file("a.cif", text).formulas == ["Al16 Mg8 O32"]


@pytest.mark.parametrize(
    ("cell", "site", "formula"),
    [
        ((4.55, 4.55, 11.86, 90, 90, 120), "0 0 .234", "Bi6"),
        ((4.75,) * 3 + (57.2,) * 3, ".234 .234 .234", "Bi2"),
    ],
)
def test_cell_tells_rhombohedral_from_hexagonal_axes(read_file, cell, site, formula):
    text = cif(f"Bi {site}", "_symmetry_Int_Tables_number 166", cell)
    assert read_file("a.cif", text).formulas == [formula]


def test_cell_tells_the_unique_axis(read_file):
    text = cif("Cu .1 .2 .3", f"{SYMBOL} P21/m", (5, 6, 7, 90, 90, 105))
    [crystal] = read_file("a.cif", text).crystals
    assert [0.1, 0.2, 0.2] in crystal.frac_coords.round(6).tolist()  # the mirror at z = 1/4


def test_rounded_special_positions_are_made_exact(read_file):
    text = cif("Mg .333 .667 .25", f"{SYMBOL} P6_3/mmc", (3.2, 3.2, 5.2, 90, 90, 120))
    [crystal] = read_file("a.cif", text).crystals
    assert crystal.frac_coords == pytest.approx(np.array([[4, 8, 3], [8, 4, 9]]) / 12, abs=1e-12)


@pytest.mark.parametrize("header", [listed("Fm-3m"), f"{SYMBOL} Fm-3m\n{listed('P1')}"])
def test_all_atoms_listed_beside_the_symmetry(read_file, header):
    sites = "Cu1 0 0 0; Cu2 0 .5 .5; Cu3 .5 0 .5; Cu4 .5 .5 1"
    assert read_file("a.cif", cif(sites, header)).formulas == ["Cu4"]


@pytest.mark.parametrize(
    ("first", "second", "header", "formula"),
    [
        ("Fe3+", "O2-", "", "Fe1 O1"),
        ("FE1", "O1", "", "Fe1 O1"),
        ("CA1", "O1", "", "Ca1 O1"),
        ("co1", "o1", "", "Co1 O1"),
        ("SiT1", "Oa", "", "O1 Si1"),
        ("Li1", "D1", "", "H1 Li1"),
        ("Ho1", "O1", "", "Ho1 O1"),
        ("HO1", "O1", "_chemical_formula_sum 'H O'", "H1 O1"),
        ("OH1", "H1", "", "H1 O1"),
        ("NO1", "C1", "", "C1 N1"),
    ],
)
def test_labels_in_place_of_symbols(read_file, first, second, header, formula):
    text = cif(f"{first} 0 0 0; {second} .5(1) .5 .5", header)
    assert read_file("a.cif", text).formulas == [formula]


@pytest.mark.parametrize(
    ("text", "reason", "words"),
    [
        (cif("T1 0 0 0; O1 .5 .5 .5"), "unknown_element", "'T1'"),
        (cif("Wat 0 0 0"), "unknown_element", "'Wat'"),
        (cif("Va1 0 0 0"), "unknown_element", "'Va1'"),
        (cif("Na1 Xx 0 0 0", columns="label type_symbol"), "unknown_element", "'Xx'"),
        (cif("HO1 0 0 0; H1 .5 .5 .5"), "unknown_element", "Ho or H"),
        (cif("Mg 0 0 0; O-H1 .5 .5 .5"), "formula_mismatch", "hydrogen"),
        (cif("O-H1 O 0 0 0", columns="label type_symbol"), "formula_mismatch", "'O-H1'"),
        (cif("O1 d 0 0 0; H1 dum -1 -1 -1", columns="label calc_flag"), "formula_mismatch", "'H1'"),
        (cif("O1 0 0 0", "_chemical_formula_structural 'Mg(OH)2'"), "formula_mismatch", "hydrogen"),
        (cif("O1 0 0 0", "_chemical_formula_sum 'O, 2(H2 O)'"), "formula_mismatch", "hydrogen"),
        (
            cif("O1 2 0 0 0; H1 0 .5 .5 .5", columns="label attached_hydrogens"),
            "formula_mismatch",
            "carries 2",
        ),
        (cif("C1 0 0 0; C1? .2 0 0"), "disordered", "'C1?'"),
        (cif("C1 1 0 0 0; C2 2 .2 0 0", columns="label disorder_group"), "disordered", "'C1'"),
        (cif("Cu 4a 0 0 0", columns="label Wyckoff_symbol"), "unreadable", "'4a' implies"),
        (cif(SALT, "_symmetry_cell_setting cubic"), "unreadable", "no space group"),
        (
            cif(SALT, f"{SYMBOL} 'P 4/m m m (a+1/4,b,c)'\n_space_group_IT_number 123"),
            "unreadable",
            "not known",
        ),
        (cif(SALT, "_cell_angle_beta 100"), "unreadable", "twice"),
        (cif("Al/Si 0 0 0"), "disordered", "shared"),
        (cif("M '0.8Nb + 0.2Zr' 0 0 0", columns="label type_symbol"), "disordered", "shared"),
        (cif("Fe 0.95(1) 0 0 0", columns="label occupancy"), "disordered", "0.95"),
        (cif("Fe 0 0 0; Ni 0 0 0"), "overlapping_atoms", "a.cif"),
        (cif("Fe 0 0 0; Ni .5 .5 .5", listed("Im-3m")), "overlapping_atoms", ""),
        (cif(SALT, "_chemical_formula_sum 'Cl2 Na'"), "formula_mismatch", "Cl2 Na1"),
        (
            cif(SALT, "_chemical_formula_sum 'Cl Na'\n_cell_formula_units_Z 4"),
            "formula_mismatch",
            "4 ×",
        ),
        (cif(SALT, "_exptl_crystal_density_diffrn 2.16", SALT_CELL), "formula_mismatch", "g/cm³"),
        (cif("Cu 0 0 0", "_chemical_formula_sum Cu4"), "formula_mismatch", "missing atoms"),
        (cif("Cu 4 0 0 0", columns="label symmetry_multiplicity"), "formula_mismatch", "state 4"),
        (cif(SALT, f"{SYMBOL} Fm-3m\n{listed('P1')}", SALT_CELL), "unreadable", "ambiguous"),
        (
            cif(SALT, f"{SYMBOL} Fm-3m\n_space_group_IT_number 221", SALT_CELL),
            "unreadable",
            "ambiguous",
        ),
        (cif(SALT, listed("Fm-3m", 100), SALT_CELL), "unreadable", "not form a group"),
        (cif(SALT, f"{SYMBOL} Q42"), "unreadable", "'Q42'"),
        (cif(SALT, f"{SYMBOL} Fm-3m", (4, 4, 4, 60, 60, 60)), "unreadable", "contradict"),
        (cif(SALT, "_cell_modulation_dimension 1"), "unreadable", "modulated"),
        (cif("Na nan 0 0"), "unreadable", "finite"),
        (cif("Na ? 0 0"), "unreadable", "'Na'"),
        (cif("Na 0,5 0 0"), "unreadable", "with a point"),
        (cif(SALT, cell=(4, 4, 4, 120, 120, 120)), "no_lattice", "no volume"),
        (cif(SALT, cell=(4, 4, "?", 90, 90, 90)), "no_lattice", "_cell_length_c"),
        (CIF[:-5], "unreadable", "cut short"),
        (CIF + CIF.replace("data_x", "").replace("4.2", "5"), "unreadable", "twice"),
        (cif("Na .1000 .2000 .3000; Cl .6000 .7000 .8125")[:-3], "unreadable", "stops within"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_rejections(read_file, text, reason, words):
    read_file("a.cif", text).assert_rejected(reason, words)


def test_empty_and_dummy_sites_are_no_atoms(read_file):
    sites = "Cs 1 d 0 0 0; K 0 d 0 0 0; Q1 1 dum -1 -1 -1; Cl ? d .5 .5 .5"
    read_file("a.cif", cif(sites, columns="label occupancy calc_flag")).assert_cesium_chloride()


@pytest.mark.parametrize(
    ("sites", "columns", "formula"),
    [
        ("Of O 0 0 0; Og O .5 0 0; Oh O 0 .5 0", "label type_symbol", "O3"),
        ("C1 . 0 0 0; C2 1 .5 0 0", "label disorder_group", "C2"),
        ("Cu a 0 0 0", "label Wyckoff_symbol", "Cu1"),
    ],
)
def test_marks_that_imply_no_fault(read_file, sites, columns, formula):
    assert read_file("a.cif", cif(sites, columns=columns)).formulas == [formula]


def test_a_code_gives_the_setting_of_a_number(read_file):
    headers = (
        f"{SYMBOL} Pbnm",
        "_space_group_IT_number 62\n_space_group_IT_coordinate_system_code cab",
    )
    texts = (cif("Cu .1 .2 .1", header, (5, 6, 7, 90, 90, 90)) for header in headers)
    [named], [coded] = (read_file("a.cif", text).crystals for text in texts)
    assert coded.frac_coords.tolist() == named.frac_coords.tolist()


def test_every_space_group_expands_as_in_gemmi():
    cells = dict.fromkeys(("trigonal", "hexagonal"), (30, 30, 40, 90, 90, 120))
    sites = np.array([[0.11, 0.23, 0.37], [0, 0, 0], [0.25, 0.25, 0.25]])
    for group in map(gemmi.find_spacegroup_by_number, range(1, 231)):
        lattice = lattice_of(cells.get(group.crystal_system_str(), (30, 30, 30, 90, 90, 90)))
        operations = operations_of([op.triplet() for op in group.operations()])
        coords, origins = expand(lattice, np.array([1, 2, 3], np.int16), sites, operations)
        for index, site in enumerate(sites.tolist()):
            images = np.array([op.apply_to_xyz(site) for op in group.operations()])
            expected = np.unique(np.rint(images * 1200) % 1200, axis=0)
            found = np.rint(coords[origins == index] * 1200) % 1200
            assert sorted(found.tolist()) == expected.tolist(), group


def test_symmetry_that_makes_too_many_atoms(read_file):
    points = np.random.default_rng(0).random((300, 3))
    sites = ";".join(f"C {x} {y} {z}" for x, y, z in points)
    text = cif(sites, f"{SYMBOL} Fm-3m", (200, 200, 200, 90, 90, 90))
    read_file("a.cif", text).assert_rejected("too_large", "50,000")


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_blocks_do_not_depend_on_where_the_text_is_cut(size):
    text = "#\n DATA_a _x 1\n_y\n;1\ndata_2\n3\n4\n5\n6\n;\ndata_b\n_z\n;\n"
    assert list(split_blocks(text[at : at + size] for at in range(0, len(text), size))) == [
        ("", "#", 1, False),
        ("a", "_x 1\n_y\n;1\ndata_2\n3\n4\n\n\n;", 2, False),
        ("b", "\n_z\n;\n", 11, True),
    ]


def test_cartesian_sites(read_file):
    text = cif("Cs 0 0 0; Cl 2.1 2.1 2.1").replace("fract", "Cartn")
    read_file("a.cif", text).assert_cesium_chloride()


def test_a_broken_block_spoils_no_other(read_file):
    paper = "data_global\n_publ_section_abstract\n;\ndata_inside a text\n;\n"
    blocks = [cif(SALT, name="one"), cif("Na 0 0", name="two"), cif("K 0 0 0", name="one")]
    outcome = read_file("a.cif", paper + "".join(blocks))
    assert (outcome.ids, outcome.formulas) == (["a.cif@one"] * 2, ["Cl1 Na1", "K1"])
    [rejection] = outcome.rejected
    assert rejection.id == "a.cif@two"
    assert rejection.message.startswith("a.cif, block two, line 29: ")


def test_a_framework_of_ten_thousand_atoms(read_file):
    grid = np.indices((22, 22, 22)).reshape(3, -1).T / 22
    sites = ";".join(f"C{n} {x:.6f} {y:.6f} {z:.6f}" for n, (x, y, z) in enumerate(grid))
    text = cif(sites, listed("P-1"), (50, 50, 50, 90, 90, 90))
    assert read_file("a.cif", text).formulas == ["C10648"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Ca (O H)2", {"Ca": 1, "O": 2, "H": 2}),
        ("LiFe(PO4)2", {"Li": 1, "Fe": 1, "P": 2, "O": 8}),
        ("CL NA", {"Cl": 1, "Na": 1}),
        ("D2 O.5", {"H": 2, "O": 0.5}),
        ("CO", None),
        ("see text", None),
    ],
)
def test_formulas(text, expected):
    assert parse_formula(text) == expected
