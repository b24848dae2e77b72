"""POSCAR, XYZ, res, JSON and ASE's files."""

import json

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms

from tests.storage.readers.samples import JARVIS, OPTIMADE, POSCAR, PYMATGEN, RES, TEXTS, XYZ, read

SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "indented": lambda text: text.replace("\n", " \n  "),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "unended": str.rstrip,
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("saving", SAVINGS)
def test_however_it_is_saved_or_named(read_file, name, saving):
    for saved_as in (name, "no suffix", "wrong.cif"):
        read_file(saved_as, SAVINGS[saving](TEXTS[name])).assert_cesium_chloride()


@pytest.mark.parametrize("name", ["a.cif", "a.vasp", "a.xyz", "a.res"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_letter_case(read_file, name, case):
    read_file(name, case(TEXTS[name])).assert_cesium_chloride()


@pytest.mark.parametrize(
    "text",
    [
        POSCAR.replace("CsCl\n", "\n"),
        POSCAR.replace("CsCl\n", "1\n"),
        POSCAR.replace("CsCl\n", "Caesium, 4.2 Å\n").encode("cp1252"),
        POSCAR.replace("1.0\n", "-74.088 ! volume\n"),
        POSCAR.replace("1.0\n4.2", "2 1 1\n2.1")
        .replace("Direct", "Cart")
        .replace("0.5 0.5 0.5", "1.05 2.1 2.1"),
        POSCAR.replace("Cs Cl\n1 1", "Cs\nCl\n1\n1"),
        POSCAR.replace("Cs Cl\n1 1", "Cs K Cl\n1 0 1"),
        POSCAR.replace("Cs Cl\n", "").replace(
            "0.0\n0.5 0.5 0.5", "0.0 T T F Cs\n0.5 0.5 0.5 F F F ! Cl"
        ),
        POSCAR + "\n0.1 0.1 0.1\n0.2 0.2 0.2\n",
    ],
)
def test_poscar_dialects(read_file, text):
    read_file("POSCAR", text).assert_cesium_chloride()


def test_joined_poscars_and_frames(read_file):
    read_file("gatheredPOSCARS", POSCAR * 3).assert_cesium_chloride(3)
    frames = POSCAR + "Direct configuration= 2\n0.1 0.1 0.1\n0.6 0.6 0.6\n"
    read_file("XDATCAR", frames).assert_cesium_chloride(2)


def changed(document, **changes):
    return json.dumps(document | changes)


@pytest.mark.parametrize(
    ("name", "text", "reason", "words"),
    [
        ("POSCAR", POSCAR.replace("Cs Cl\n", ""), "unknown_element", "line 6: no element symbols"),
        ("POSCAR", POSCAR + "0.2 0.2 0.2\n", "formula_mismatch", "line 11"),
        ("POSCAR", POSCAR.replace("1 1", "1 2"), "unreadable", "cut short"),
        ("POSCAR", POSCAR.replace("1 1", "2"), "unreadable", ""),
        ("POSCAR", POSCAR.replace("1 1", "1 999999999999"), "too_large", "atoms"),
        ("POSCAR", POSCAR.replace("Direct\n", "") + "0 0 0\n", "unreadable", "'Direct'"),
        (
            "POSCAR",
            POSCAR.replace("0.0\n0.5 0.5 0.5", "0 Cl\n0.5 0.5 0.5 Cs"),
            "formula_mismatch",
            "",
        ),
        ("POSCAR", POSCAR.replace("0.5 0.5 0.5", "0,5 0,5 0,5"), "unreadable", "with a point"),
        ("POSCAR", POSCAR.replace("0.5 0.5 0.5", "NaN NaN NaN"), "unreadable", "finite"),
        ("POSCAR", POSCAR.replace("0.0 0.0 4.2", "4.2 4.2 0"), "no_lattice", "flat"),
        ("a.xyz", XYZ.replace("T T T", "F F F"), "no_lattice", "molecule"),
        ("a.xyz", XYZ.replace("2\n", "1\n", 1), "unreadable", "but 2 follow"),
        ("a.xyz", XYZ.replace("Cl", "X"), "unknown_element", "line 4"),
        ("a.xyz", XYZ.replace("Cs", "1").replace("Cl", "2"), "unknown_element", "numbered from 1"),
        ("POSCAR", POSCAR.replace("Cs Cl", "Cs H.75"), "unknown_element", "H.75"),
        (
            "a.xyz",
            XYZ.replace("pbc", r'occupancy="_JSON {\"0\": {\"Cs\": 0.5}}" pbc'),
            "disordered",
            "",
        ),
        ("a.xyz", XYZ.replace("pbc", "units=Bohr pbc"), "unreadable", "lengths are in Bohr"),
        ("a.res", RES.replace("Cl 2", "PART 1 21.0\nCl 2"), "disordered", "line 6"),
        ("a.res", RES[:-4], "unreadable", "END"),
        ("a.res", RES.replace("0.5 1.0", "0.5 0.5"), "disordered", "atom 2"),
        ("a.res", RES.replace("0 0 2 (", "0 0 3 ("), "formula_mismatch", "counts 3"),
        ("a.res", RES.replace("SFAC Cs Cl", "SFAC Cl Cs"), "formula_mismatch", "line 5"),
        ("a.json", changed(PYMATGEN, lattice=None), "no_lattice", "molecule"),
        ("a.json", changed(PYMATGEN)[:-20], "unreadable", "cut short"),
        (
            "a.json",
            changed({"structure": PYMATGEN}, formula_pretty="CsCl2"),
            "formula_mismatch",
            "",
        ),
        ("a.json", changed(JARVIS, cartesian="no"), "unreadable", "cartesian"),
        ("a.json", changed(OPTIMADE).replace("[1]", "[0.5]"), "disordered", "'A'"),
        ("a.json", '{"error": "not found"}', "unreadable", "no structure"),
        ("a.json", "[" * 100_000, "too_large", "nests"),
        ("a.cif", "<!DOCTYPE html><html><pre>\n" + TEXTS["a.cif"], "unreadable", "web page"),
        ("a.cif", "version https://git-lfs.github.com/spec/v1\n", "unreadable", "LFS"),
        ("a.cif", "", "unreadable", "empty"),
        ("notes", "Just some words.\n", "unreadable", "neither a structure nor a table"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_rejections(read_file, name, text, reason, words):
    read_file(name, text).assert_rejected(reason, words)


def test_xyz_columns_in_any_order_and_values_on_the_comment_line(read_file):
    frame = (
        '2\nid={} gap={} note="a b" Lattice=[[4.2,0,0],[0,4.2,0],[0,0,4.2]]'
        " Properties=forces:R:3:pos:R:3:Z:I:1\n1 1 1 0 0 0 55\n1 2 3 2.1 2.1 2.1 17\n"
    )
    outcome = read_file("a.xyz", frame.format("007", 1.5) + frame.format("1e5", "nan"))
    outcome.assert_cesium_chloride(2)
    assert outcome.rows == [
        {"id": "007", "gap": 1.5, "note": "a b"},
        {"id": "1e5", "gap": None, "note": "a b"},
    ]


def test_a_wrong_count_spoils_one_frame(read_file):
    outcome = read_file("a.xyz", XYZ + XYZ.replace("2\n", "5\n", 1) + XYZ)
    assert (outcome.ids, outcome.rejected[0].id) == (["a.xyz@1", "a.xyz@3"], "a.xyz@2")


def test_joined_res_files_keep_their_titles(read_file):
    assert read_file("a.res", RES + RES.replace("one", "two")).ids == ["one", "two"]


def test_shelx_symmetry_and_occupancies(read_file):
    text = (
        "TITL\nCELL 0.7 5 6 7 90 100 90\nZERR 2 0 0 0 0 0 0\nLATT 1\nSYMM -X, 0.5+Y, 0.5-Z\n"
        "SFAC Cu O\nUNIT 2 4\nFVAR 1\nCU1 1 10.0 10.0 10.0 10.5 0.01 =\n 0.01 0.01\n"
        "O1 2 0.2 0.1 0.2 11.0 0.02\nHKLF 4\nEND\nQ1 1 0.3 0.3 0.3 11.0 0.05 0.2\n"
    )
    assert read_file("a.res", text).formulas == ["Cu2 O4"]


ENTRIES = [{"material_id": name, "structure": PYMATGEN, "gap": 1.5} for name in ("007", "b")]
LAYOUTS = {
    "list": json.dumps(ENTRIES),
    "lines": "\n".join(map(json.dumps, ENTRIES)),
    "joined": "".join(json.dumps(entry, indent=1) for entry in ENTRIES),
    "page": json.dumps({"meta": {}, "data": ENTRIES}),
    "by id": json.dumps({name: {"structure": PYMATGEN, "gap": 1.5} for name in ("007", "b")}),
    "jarvis": json.dumps(
        [{"jid": n, "atoms": JARVIS, "gap": 1.5, "x": np.nan} for n in ("007", "b")]
    ),
    "pandas": json.dumps({"s": {"007": PYMATGEN, "b": PYMATGEN}, "gap": {"007": 1.5, "b": 1.5}}),
    "pandas split": json.dumps(
        {"columns": ["s", "gap"], "index": ["007", "b"], "data": [[PYMATGEN, 1.5]] * 2}
    ),
    "cif text": json.dumps([{"id": n, "cif": TEXTS["a.cif"], "gap": 1.5} for n in ("007", "b")]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_json_collections(read_file, layout):
    outcome = read_file("a.json", LAYOUTS[layout])
    outcome.assert_cesium_chloride(2)
    assert (outcome.ids, outcome.column("gap")) == (["007", "b"], [1.5, 1.5])


@pytest.mark.parametrize("layout", ["list", "page", "by id", "pandas split"])
def test_json_is_streamed_past_the_limit_on_one_value(read_file, monkeypatch, layout):
    monkeypatch.setattr("storage.readers.structures.json_stream.MAX_STRUCTURE_BYTES", 330)
    monkeypatch.setattr("storage.readers.jobs._SMALL_FILE", 100)
    monkeypatch.setattr("storage.readers.text._CHUNK", 7)
    outcome = read_file("a.json", LAYOUTS[layout])
    outcome.assert_cesium_chloride(2)
    assert (outcome.ids, outcome.column("gap")) == (["007", "b"], [1.5, 1.5])


def test_a_broken_json_line_spoils_no_other(read_file):
    good = json.dumps(OPTIMADE)
    outcome = read_file("a.jsonl", f"{good}\n{good[:50]}\n{{}}\n{good}\n")
    assert (outcome.ids, outcome.reasons) == (["007", "007"], ["unreadable"] * 2)
    assert "line 2" in outcome.rejected[0].message


def test_a_cut_list_keeps_what_came_before(read_file):
    outcome = read_file("a.json", LAYOUTS["list"][:-30])
    assert (outcome.ids, outcome.reasons) == (["007"], ["unreadable"])


def test_pymatgen_entry(read_file):
    from pymatgen.core import Structure
    from pymatgen.entries.computed_entries import ComputedStructureEntry

    structure = Structure.from_dict(PYMATGEN).add_oxidation_state_by_element({"Cs": 1, "Cl": -1})
    outcome = read_file("a.json", ComputedStructureEntry(structure, -6.5).to_json())
    outcome.assert_cesium_chloride()
    assert outcome.column("energy") == [-6.5]


@pytest.mark.parametrize("name", ["a.db", "a.json", "a.traj", "a.extxyz"])
def test_files_that_ase_writes(tmp_path, name):
    atoms = Atoms("CsCl", [[0, 0, 0], [2.1] * 3], cell=[4.2] * 3, pbc=True, info={"gap": 1.5})
    if name in ("a.db", "a.json"):
        for _ in range(2):
            ase.db.connect(tmp_path / name).write(atoms, gap=1.5)
    else:
        ase.io.write(tmp_path / name, [atoms, atoms])
    outcome = read(tmp_path / name)
    outcome.assert_cesium_chloride(2)
    assert outcome.column("gap") == [1.5, 1.5]
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 2 + 30])
    assert read(tmp_path / name).reasons == ["unreadable"]
