import pytest

from tests.storage.readers.samples import read

CELL = "".join(f"_cell_length_{axis} 3.0\n" for axis in "abc") + "".join(
    f"_cell_angle_{angle} 90\n" for angle in ("alpha", "beta", "gamma")
)
SITES = "loop_\n" + "".join(
    f"_atom_site_{tag}\n" for tag in ("label", "type_symbol", "fract_x", "fract_y", "fract_z")
)


def block(name, rows, more=""):
    return f"data_{name}\n{CELL}{more}{SITES}{rows}\n"


def read_text(path, text):
    path.write_text(text)
    return read(path)


def test_blocks_whose_atoms_are_all_unknown_are_no_crystals(tmp_path):
    text = block("standardized", "Ni1 Ni 0 0 0\nAl1 Al .5 .5 .5")
    text += block("published", "? ? ? ? ?") + block("niggli", "? ? ? ? ?\n? . ? ? ?")
    found = read_text(tmp_path / "a.cif", text)
    assert found.ids == ["a.cif"] and not found.rejected
    assert found.crystals[0].numbers.tolist() == [28, 13]


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        ("? ? ? ? ?", "atoms are all '?'"),
        ("? ? 0 0 0", "is not an element"),
        ("? Ni ? ? ?", "which is not a number"),
    ],
)
def test_a_file_with_no_known_atom_says_what_it_lacks(tmp_path, rows, why):
    [rejection] = read_text(tmp_path / "a.cif", block("only", rows)).rejected
    assert why in rejection.message


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.cif", block("a", "Li1 Li 0 0 0\nX1 X .5 .5 .5", "_chemical_formula_sum 'Li X'\n")),
        ("POSCAR", "a\n1\n3 0 0\n0 3 0\n0 0 3\nLi X\n1 1\nDirect\n0 0 0\n.5 .5 .5\n"),
        ("a.xyz", '2\nLattice="3 0 0 0 3 0 0 0 3"\nLi 0 0 0\nX 1.5 1.5 1.5\n'),
    ],
    ids=["cif", "poscar", "xyz"],
)
@pytest.mark.parametrize(("symbol", "told"), [("D", "Deuterium"), ("T", "Tritium"), ("H", "")])
def test_an_isotope_is_read_as_hydrogen_with_a_warning(tmp_path, caplog, name, text, symbol, told):
    found = read_text(tmp_path / name, text.replace("X", symbol))
    assert found.crystals[0].numbers.tolist() == [3, 1]
    assert [each.partition(":")[0] for each in caplog.messages] == [told] * bool(told)
