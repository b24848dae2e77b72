"""Everything in a file is read, rejected or counted as skipped."""

import json
import tarfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.storage.readers.samples import (
    CIF,
    JARVIS,
    OPTIMADE,
    POSCAR,
    PYMATGEN,
    RES,
    XYZ,
    cif,
    read,
    table,
)
from tests.storage.readers.test_sources import tarred, zipped

SOUND = [PYMATGEN, JARVIS, CIF, POSCAR]
FAILED = [None, "failed", {"error": "timeout"}, {"sites": [1]}, CIF[:60], []]
ENTRIES = st.lists(st.sampled_from(SOUND + FAILED), min_size=2, max_size=6).filter(
    lambda entries: any(entry in SOUND for entry in entries)
)
LARGER = json.loads(json.dumps(PYMATGEN).replace("4.2", "4.6"))


def records(ids, entries, name="structure"):
    return [
        {"id": i, name: e, "gap": n + 0.5}
        for n, (i, e) in enumerate(zip(ids, entries, strict=True))
    ]


def by_id(ids, values):
    return dict(zip(ids, values, strict=True))


def gaps(ids):
    return [n + 0.5 for n in range(len(ids))]


LABELLED = {
    "records": records,
    "any field": lambda ids, entries: records(ids, entries, "my thing"),
    "page": lambda ids, entries: {"meta": {"n": 1}, "data": records(ids, entries), "count": 2},
    "records by id": lambda ids, entries: by_id(ids, records(ids, entries, "cif_string")),
    "lists": lambda ids, entries: {"ids": ids, "structures": entries, "gap": gaps(ids)},
    "pandas": lambda ids, entries: {"s": by_id(ids, entries), "gap": by_id(ids, gaps(ids))},
    "split": lambda ids, entries: {
        "columns": ["s", "gap"],
        "data": list(zip(entries, gaps(ids), strict=True)),
        "index": ids,
    },
}
BARE = {
    "by id": by_id,
    "by id, with a version": lambda ids, entries: {"version": 2} | by_id(ids, entries),
    "nested": lambda ids, entries: {"data": by_id(ids, entries)},
}


@pytest.mark.parametrize("layout", LABELLED | BARE)
@given(entries=ENTRIES)
def test_every_json_entry_ends_somewhere(read_file, layout, entries):
    ids = [f"c{n}" for n in range(len(entries))]
    outcome = read_file("a.json", json.dumps((LABELLED | BARE)[layout](ids, entries)))
    sound = [n for n, entry in enumerate(entries) if entry in SOUND]
    assert outcome.ids == [ids[n] for n in sound]
    assert sorted([*outcome.ids, *(each.id for each in outcome.rejected)]) == ids
    if layout in LABELLED:
        assert outcome.column("gap") == [n + 0.5 for n in sound]


@given(st.lists(st.sampled_from(["structure", "atoms", "data", "x"]), unique=True, max_size=3))
def test_an_id_may_be_named_like_a_field(read_file, ids):
    ids = [*ids, "b", "c"]
    assert read_file("a.json", json.dumps(dict.fromkeys(ids, PYMATGEN))).ids == ids


def test_a_long_run_of_failures_hides_nothing_after_it(read_file):
    outcome = read_file("a.json", json.dumps({"data": [None] * 500 + [PYMATGEN]}))
    assert (len(outcome.crystals), len(outcome.rejected)) == (1, 500)


def test_labels_beside_a_list_that_is_streamed(read_file, monkeypatch):
    monkeypatch.setattr("storage.readers.structures.json_stream.MAX_STRUCTURE_BYTES", 330)
    monkeypatch.setattr("storage.readers.jobs._SMALL_FILE", 100)
    monkeypatch.setattr("storage.readers.text._CHUNK", 7)
    outcome = read_file("a.json", json.dumps(LABELLED["lists"](["a", "b", "c"], [PYMATGEN] * 3)))
    assert (outcome.ids, outcome.column("gap")) == (["a", "b", "c"], [0.5, 1.5, 2.5])


def test_labels_that_match_no_list_are_named(read_file, caplog):
    outcome = read_file("a.json", json.dumps({"structures": [PYMATGEN] * 3, "gap": [1, 2]}))
    assert outcome.column("gap") == [None] * 3
    assert "the 2 values of 'gap' cannot be matched" in caplog.text


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (["9.5", 10, "n/a"], [9.5, 10, None]),
        (["0,5", "1,250"], [0.5, 1.25]),
        ([{"value": 1.5, "unit": "eV"}, "1.234"], [1.5, 1.234]),
        (["007", "8"], ["007", "8"]),
        (["1e5", "Na"], [1e5, None]),
        (["1e5", "oxide"], ["1e5", "oxide"]),
    ],
)
def test_numbers_in_quotes(read_file, written, values):
    rows = [{"name": "12", "structure": PYMATGEN, "labels": {"y": y}} for y in written]
    outcome = read_file("a.json", json.dumps(rows))
    assert (outcome.column("y"), outcome.column("name")[0]) == (values, "12")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("structure", "relaxed_structure"),
        ("initial_structure", "structure"),
        ("unrelaxed", "relaxed"),
        ("inputStructure", "finalStructure"),
    ],
)
def test_the_relaxed_cell_is_read_and_named(read_file, caplog, before, after):
    files = [
        ("a.json", json.dumps([{before: LARGER, after: PYMATGEN}] * 2)),
        ("a.json", json.dumps({before: [LARGER] * 2, after: [PYMATGEN] * 2})),
        ("a.csv", table([[before, after], *[[json.dumps(LARGER), CIF]] * 2])),
    ]
    for name, text in files:
        caplog.clear()
        read_file(name, text).assert_cesium_chloride(2)
        assert caplog.text.count(f"'{after}' is read") == 1


POSCARS = [
    POSCAR,
    POSCAR.replace("1.0\n", "1.0 1.0 1.0\n"),
    POSCAR.replace("CsCl\n", "Cs Cl\n").replace("Cs Cl\n1 1", "1 1"),
    POSCAR.replace("Direct", "Selective dynamics\nDirect"),
    POSCAR + "\n0.1 0.1 0.1\n0.2 0.2 0.2\n",
    POSCAR + "Cartesian\n0.1 0.1 0.1\n0.2 0.2 0.2\n",
]
DAMAGED_POSCARS = [
    POSCAR.replace("0.0 4.2 0.0", "0.0 ****** 0.0"),
    POSCAR.replace("0.0 4.2 0.0\n", ""),
    POSCAR.replace("1.0\n", "scale\n"),
    POSCAR.replace("1 1\n", "1 5\n"),
    POSCAR.replace("1 1\n", "1\n"),
    POSCAR.replace("0.5 0.5 0.5\n", ""),
    POSCAR.replace("0.0 0.0 0.0", "*** 0.0 0.0"),
    POSCAR + "0.2 0.2 0.2\n",
]
JOINED = {
    "POSCAR": (POSCARS, DAMAGED_POSCARS),
    "a.xyz": ([XYZ], [XYZ.replace("2\n", n, 1) for n in ("", "two\n", "9\n")]),
    "a.res": ([RES], [RES.replace("END\n", ""), RES.replace("CELL", "REM")]),
    "a.cif": ([CIF], [CIF[:60] + "\n", "data_y\n", "data_y\n_chemical_formula_sum 'Cl Cs'\n"]),
}


@pytest.mark.parametrize("name", JOINED)
@given(data=st.data())
def test_a_damaged_structure_spoils_no_other(read_file, name, data):
    sound, damaged = JOINED[name]
    texts = data.draw(st.lists(st.sampled_from(sound + damaged), min_size=2, max_size=5))
    outcome = read_file(name, "".join(texts))
    assert outcome.formulas == ["Cl1 Cs1"] * sum(text in sound for text in texts)
    assert len(outcome.rejected) == sum(text in damaged for text in texts)


@pytest.mark.parametrize("n_lines", range(2, 10))
def test_a_poscar_that_is_cut_among_others(read_file, n_lines):
    cut = "".join(POSCAR.splitlines(keepends=True)[:n_lines])
    for text in (cut + POSCAR * 2, POSCAR + cut + POSCAR, POSCAR * 2 + cut):
        outcome = read_file("POSCAR", text)
        assert (len(outcome.crystals), len(outcome.rejected)) == (2, 1)


@pytest.mark.parametrize("group", ["NH3", "NH2", "CN", "NO3", "BH4", "PO4", "CO3", "C6H6"])
def test_a_group_is_no_element(read_file, group):
    texts = [POSCAR.replace("Cs Cl", f"{group} Cl"), XYZ.replace("Cs", group)]
    texts.append(cif(f"{group} 0 0 0; Cl .5 .5 .5", columns="type_symbol"))
    for text in texts:
        read_file("a", text).assert_rejected("unknown_element", group)


@given(n_bytes=st.integers(512, 3 * 1024), is_spoiled=st.booleans())
def test_a_tar_that_lacks_its_tail_says_so(read_file, n_bytes, is_spoiled):
    whole = tarred({f"{n}.cif": CIF for n in range(3)}, "w")
    start = n_bytes // 1024 * 1024 or 1024
    content = whole[:start] + b"?" * 20 + whole[start + 20 :] if is_spoiled else whole[:n_bytes]
    outcome = read_file("a.tar", content)
    assert outcome.rejected[-1].id == "a.tar"
    assert len(outcome.crystals) >= n_bytes // 1024


def test_joined_tars_are_read_to_the_end(read_file):
    content = tarred({"a.cif": CIF}, "w") + tarred({"b" * 200: CIF}, "w")
    read_file("a.tar", content).assert_cesium_chloride(2)


def test_limit_on_a_tar_header(read_file):
    header = tarfile.TarInfo("name")
    header.type, header.size = tarfile.GNUTYPE_LONGNAME, 2**32
    outcome = read_file("a.tar", header.tobuf(tarfile.GNU_FORMAT) + bytes(40 * 2**20))
    outcome.assert_rejected("too_large", "header")


NAMES = ["a.cif", "POSCAR", "CONTCAR", "x/POSCAR", "README.md", ".hidden", "b.xyz", "notes"]


@pytest.mark.parametrize("pack", [zipped, tarred])
@given(st.dictionaries(st.sampled_from(NAMES), st.sampled_from([CIF, "", "words\n"]), min_size=1))
def test_every_member_ends_somewhere(read_file, pack, files):
    outcome = read_file("archive", pack(files))
    assert len(outcome.crystals) + len(outcome.rejected) + outcome.n_skipped == len(files)


@pytest.mark.parametrize("encode", [list, json.dumps])
def test_optimade_columns_in_parquet(tmp_path, encode):
    row = OPTIMADE["attributes"] | {"immutable_id": "007", "gap": 1.5}
    half = [each | {"concentration": [0.5]} for each in row["species"]]
    rows = [row, row | {"species": half}, row | {"lattice_vectors": None}]
    rows = [each | {"species": encode(each["species"])} for each in rows]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    outcome = read(tmp_path / "a.parquet")
    assert outcome.rows == [{"id": "007", "immutable_id": "007", "gap": 1.5}]
    assert (outcome.formulas, outcome.reasons) == (["Cl1 Cs1"], ["disordered", "no_lattice"])
