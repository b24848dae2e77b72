import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from storage.readers import list_files, read_path
from tests.storage.readers.samples import CELL, CIF, POSCAR, PYMATGEN, read, table, write

ROWS = [["id", "cif", "gap", "note"], ["007", CIF, "1.25", "é"], ["1e5", CIF, "na", "Na"]]
EXPECTED = [{"id": "007", "gap": 1.25, "note": "é"}, {"id": "1e5", "gap": None, "note": "Na"}]
COMMAS = [[cell.replace("1.25", "1,25") for cell in row] for row in ROWS]


def workbook(sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return file.getvalue()


SAVED = {
    "clean.csv": table(ROWS),
    "tabs.tsv": table(ROWS, "\t"),
    "unnamed.txt": table(ROWS, "\t").encode("utf-16"),
    "excel.csv": table(ROWS).replace("\n", "\r\n").encode("utf-8-sig"),
    "legacy.csv": table(ROWS).encode("cp1252"),
    "semicolons.csv": table(COMMAS, ";"),
    "quoted commas.csv": table(COMMAS),
    "declared.csv": "sep=|\n" + table(ROWS, "|"),
    "title.csv": table([["Gaps, as of May"], ["by", "me"], [], *ROWS[:2], [""] * 4, ROWS[2], []]),
    "padded title.csv": table([["structure", "", "", ""], *COMMAS], ";"),
    "joined.csv": table([*ROWS[:2], ROWS[0], ROWS[2]]),
    "margin.xlsx": workbook({"Data": [[], *(["", *row] for row in ROWS)]}),
    "book.xlsx": workbook({"Notes": [["hello"]], "Data": [["Title"], [], *ROWS]}),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_a_table_is_saved(read_file, name):
    outcome = read_file(name, SAVED[name])
    outcome.assert_cesium_chloride(2)
    assert outcome.rows == EXPECTED


def test_a_guessed_code_page_is_announced(read_file, caplog):
    read_file("legacy.csv", SAVED["legacy.csv"])
    assert caplog.text.count("Windows-1252") == 1


@pytest.mark.parametrize(
    "cell", [CIF, CIF.replace("\n", "\\n"), POSCAR, json.dumps(PYMATGEN), repr(PYMATGEN)]
)
def test_kinds_of_structure_cell(read_file, cell):
    outcome = read_file("a.csv", table([["gap", "anything"], [1.5, cell]]))
    outcome.assert_cesium_chloride()
    assert outcome.rows == [{"id": "a.csv@1", "gap": 1.5}]


@pytest.mark.parametrize(
    ("cells", "delimiter", "values", "warning"),
    [
        (["1", "", "NaN", "#N/A", "-2"], ",", [1, None, None, None, -2], ""),
        (["−1.5", " 2e-3 ", "inf", "１．５"], ",", [-1.5, 0.002, None, 1.5], ""),
        (["1,234.5", "2"], ",", [1234.5, 2], ""),
        (["1.234,5", "2"], ";", [1234.5, 2], ""),
        (["1,234", "2"], ";", [1.234, 2], ""),
        (["1.234", "2"], ",", [1.234, 2], ""),
        (["1.234", "0.5"], ";", [1.234, 0.5], ""),
        (["6.000", "1.234.567"], ";", [6000, 1234567], ""),
        (["1.234e2", "2"], ";", [123.4, 2], ""),
        (["6.000", "2"], ";", [None, 2], "row 2: '6.000' may have decimals or thousands"),
        (["1.234", "2"], "\t", [1.234, 2], "is read with decimal points"),
        (["1.234", "1,234"], ",", ["1.234", "1,234"], "row 3: '1,234' may have"),
        (["6.000", 950, 1.234], "", [None, 950, 1.234], "row 2: '6.000' may have decimals or"),
        (["1,234", 1.5], "", ["1,234", "1.5"], "row 2: '1,234' may have decimals or"),
        (["6.000", "2,5", 1.234], "", [6000, 2.5, 1.234], ""),
        (["6.000", "2.5", 1.234], "", [6, 2.5, 1.234], ""),
        (["1,234", "1,234,567"], "", [1234, 1234567], ""),
        ([1.234, 2], "", [1.234, 2], ""),
        (["1,234", "2"], ",", ["1,234", "2"], "row 2: '1,234' may have decimals or thousands"),
        (
            ["1.5", "2.5", "3 eV"],
            ",",
            ["1.5", "2.5", "3 eV"],
            "row 4: '3 eV' is not a plain number",
        ),
        (["007", "8"], ",", ["007", "8"], ""),
        (["TRUE", "false"], ",", [True, False], ""),
    ],
)
def test_column_types(read_file, caplog, cells, delimiter, values, warning):
    rows = [["cif", "x"], *([CIF, cell] for cell in cells)]
    saved = ("a.csv", table(rows, delimiter)) if delimiter else ("a.xlsx", workbook({"a": rows}))
    assert read_file(*saved).column("x") == values
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(("other", "value"), [("0.5", 6), ("0,5", None), (0.5, None)])
def test_only_typed_numbers_show_a_workbook_s_decimal_mark(read_file, caplog, other, value):
    content = workbook({"a": [["cif", "x", "y"], [CIF, "6.000", other]]})
    assert read_file("a.xlsx", content).rows == [{"id": "a.xlsx@1", "x": value, "y": 0.5}]
    assert ("decimals or thousands" in caplog.text) == (value is None)


def test_types_hold_across_batches(tmp_path):
    write(tmp_path, {"a.csv": table([["cif", "x"], [CIF, ""], [CIF, "1"], [CIF, "1.5"]])})
    batches = read_path(str(tmp_path / "a.csv"), batch_size=1)
    assert [batch.table["x"].type for batch in batches] == [pa.float64()] * 3


def test_bad_rows_are_rejected_by_id_and_row(read_file):
    rows = [["id", "cif", "gap"], ["a", "", 1], ["b", CIF, 1], ["c", CIF, 1, 5], ["d", CIF * 2, 1]]
    outcome = read_file("a.csv", table(rows) + 'e,"data_x\n_cell')
    assert outcome.ids == ["b"]
    places = [(r.id, r.message.split(":")[0]) for r in outcome.rejected]
    assert places == [
        ("a", "a.csv, row 2"),
        ("c", "a.csv, row 4"),
        ("d", "a.csv, row 5"),
        ("a.csv", "a.csv"),
    ]


def test_columns_that_share_a_name_are_all_kept(read_file):
    rows = [["Material ID", "cif", "lattice", "x", "X"], ["007", CIF, "cubic", 1, 2]]
    assert read_file("a.csv", table(rows)).rows == [
        {"id": "007", "Material ID": "007", "lattice_2": "cubic", "x": 1, "X_2": 2}
    ]


def test_excel_numbers_keep_every_digit(read_file):
    content = workbook({"a": [["id", "cif", "x"], [7, CIF, 1.2345678901234e-7]]})
    assert read_file("a.xlsx", content).rows == [{"id": "7", "x": 1.2345678901234e-7}]


@pytest.mark.parametrize(
    "text",
    [
        "gone,3\n007,1.5\n1e5,na\n",
        "gone;3\r\n007;1,5\r\n\r\n1e5;\r\n",
        "My gaps\ngone,3\n007.cif,1.5\n1e5\n".replace("007.cif", "007"),
        "id,target\ngone,3\n007, 1.5\n1e5,\n",
    ],
)
def test_id_prop_folder(tmp_path, text):
    files = {"007.cif": CIF, "1E5.CIF": CIF, "3.cif": CIF, "atom_init.json": '{"1": [0, 1]}'}
    outcome = read(write(tmp_path, files | {"id_prop.csv": text}))
    assert dict(zip(outcome.ids, outcome.column("target"), strict=True)) == {
        "007": 1.5,
        "1e5": None,
        "3.cif": None,
    }
    assert [(r.id, "no file 'gone'" in r.message) for r in outcome.rejected] == [("gone", True)]
    assert outcome.n_skipped == 1


def test_decimal_commas_in_a_comma_table_are_not_two_labels(tmp_path):
    write(tmp_path, {"a.cif": CIF, "id_prop.csv": "a,1,25\n"})
    read(tmp_path / "id_prop.csv").assert_rejected("unreadable", "decimal comma")


def test_named_files_are_part_of_the_source(tmp_path):
    write(tmp_path, {"in/é.cif": CIF, "a.csv": "gap,File name\n1.5,in\\é.cif\n"})
    assert list_files(str(tmp_path / "a.csv")) == [tmp_path / "a.csv", tmp_path / "in/é.cif"]
    for name in ("a.csv", "*.csv"):
        assert read(tmp_path / name).column("gap") == [1.5]
    assert read(tmp_path).rows == [{"id": "in/é.cif"}]


@pytest.mark.parametrize("cell", [CIF, CIF.encode(), json.dumps(PYMATGEN), PYMATGEN, "a.cif"])
def test_parquet_with_a_structure_column(tmp_path, cell):
    write(tmp_path, {"a.cif": CIF})
    columns = {"id": ["007", "b"], "structure": [cell, None], "tags": [["x"], []]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    outcome = read(tmp_path / "a.parquet")
    assert (outcome.ids, outcome.column("tags")) == (["007"], [["x"]])
    assert (outcome.formulas, outcome.rejected[0].id) == (["Cl1 Cs1"], "b")


@pytest.mark.parametrize(
    ("lattice_type", "number_type"),
    [
        (pa.list_(pa.list_(pa.float64())), pa.large_list(pa.uint8())),
        (pa.list_(pa.list_(pa.float64(), 3), 3), pa.list_(pa.float32())),
    ],
)
def test_native_parquet_of_any_list_type(tmp_path, lattice_type, number_type):
    columns = {
        "id": [7],
        "lattice": pa.array([CELL], lattice_type),
        "numbers": pa.array([[55, 17]], number_type),
        "frac_coords": [[[0, 0, 0], [0.5, 0.5, 0.5]]],
    }
    pq.write_table(pa.table(columns), tmp_path / "a")
    outcome = read(tmp_path / "a")
    outcome.assert_cesium_chloride()
    assert outcome.ids == ["7"]


def test_bad_native_rows_are_rejected_one_by_one(tmp_path):
    good = {"lattice": sum(CELL, []), "numbers": [55, 17], "frac_coords": [0, 0, 0, 0.5, 0.5, 0.5]}  # noqa: RUF017
    faults = [
        ({"lattice": None}, "no_lattice"),
        ({"lattice": [1.0] * 6}, "unreadable"),
        ({"numbers": [55, 65536 + 17]}, "unknown_element"),
        ({"numbers": [55, None]}, "unknown_element"),
        ({"numbers": [55]}, "unreadable"),
        ({"frac_coords": [0, 0, 0, 0.5, None, 0.5]}, "unreadable"),
        ({"frac_coords": [0.0] * 6}, "overlapping_atoms"),
    ]
    rows = [good | change for fault, _ in faults for change in (fault, {})]
    rows = [row | {"id": str(n), "n": n} for n, row in enumerate(rows, 1)]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    outcome = read(tmp_path / "a.parquet", batch_size=5)
    assert outcome.column("n") == [int(name) for name in outcome.ids] == list(range(2, 15, 2))
    assert outcome.formulas == ["Cl1 Cs1"] * 7
    rejected = sorted(outcome.rejected, key=lambda rejection: int(rejection.id))
    assert [r.reason for r in rejected] == [reason for _, reason in faults]
    assert all(r.message.startswith(f"a.parquet, row {r.id}: ") for r in rejected)
