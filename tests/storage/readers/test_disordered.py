import json
import pickle

import ase.io
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flows.stages.disorder.predicting import in_order_given
from matformer.crystal.crystals import Disordered, crystal_from_structure
from matformer.disorder.orderings import order
from storage.readers import read_path
from tests.storage.readers.samples import CELL, OPTIMADE, PYMATGEN, cif, read, table, write

FORMULA = "Cs0.75K0.25Cl0.9"
CUBIC = "_symmetry_space_group_name_H-M 'P m -3 m'"
SITES = "Cs1 0.75 0 0 0; K1 0.25 0 0 0; Cl1 0.9 .5 .5 .5"
CIF = cif(SITES, CUBIC, columns="label occupancy")
NATIVE = {
    "lattice": np.ravel(CELL).tolist(),
    "numbers": [55, 19, 17],
    "frac_coords": [0, 0, 0, 0, 0, 0, 0.5, 0.5, 0.5],
    "occupancies": [0.75, 0.25, 0.9],
}
SHARED_SITE = [{"element": "Cs", "occu": 0.75}, {"element": "K", "occu": 0.25}]
SITE_LIST = [
    {"species": SHARED_SITE, "abc": [0, 0, 0]},
    {"species": [{"element": "Cl", "occu": 0.9}], "abc": [0.5, 0.5, 0.5]},
]
SPECIES = [
    {"name": "A", "chemical_symbols": ["Cs", "K"], "concentration": [0.75, 0.25]},
    {"name": "B", "chemical_symbols": ["vacancy", "Cl"], "concentration": [0.1, 0.9]},
]
XYZ = """3
Lattice="4.2 0 0 0 4.2 0 0 0 4.2" Properties=species:S:1:pos:R:3:occupancy:R:1
Cs 0 0 0 0.75
K 0 0 0 0.25
Cl 2.1 2.1 2.1 0.9
"""
FILES = {
    "a.cif": CIF,
    "valences.cif": CIF.replace("Cs1 0.75", "Cs1 0.5 0 0 0\nCs2 0.25"),
    "stated.cif": CIF.replace(CUBIC, f"{CUBIC}\n_chemical_formula_sum 'Cs0.75 K0.25 Cl0.92'"),
    "pymatgen.json": json.dumps(PYMATGEN | {"sites": SITE_LIST}),
    "optimade.json": json.dumps({"attributes": OPTIMADE["attributes"] | {"species": SPECIES}}),
    "native.json": json.dumps(NATIVE),
    "a.xyz": XYZ,
    "text.csv": table([["id", "cif"], ["a", CIF]]),
    "named.csv": table([["id", "file"], ["a", "a.cif"]]),
}


def entries(path):
    return [each for batch in read_path(str(path)) for each in in_order_given(batch, 1)]


@pytest.mark.parametrize("name", FILES)
def test_occupancies_are_read_and_the_rejection_names_the_option(tmp_path, name):
    path = write(tmp_path, FILES) / name
    read(path).assert_rejected("disordered", "Give --orderings N")
    [(_, found)] = entries(path)
    assert found.formula == FORMULA


def test_ase_atoms_bring_the_occupancies_of_their_cif_and_the_fault_can_be_sent(tmp_path):
    with pytest.raises(Disordered) as raised:
        crystal_from_structure(ase.io.read(write(tmp_path, FILES) / "a.cif"))
    assert order(pickle.loads(pickle.dumps(raised.value)).crystal, 1).formula == FORMULA


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CIF.replace(CUBIC, f"{CUBIC}\n_chemical_formula_sum 'Cs K Cl2 H4'"), "the file states"),
        (CIF.replace(CUBIC, f"{CUBIC}\n_exptl_crystal_density_diffrn 9"), "weigh"),
        (cif("Al/Si 0 0 0"), "shared"),
    ],
    ids=["formula", "density", "no amounts"],
)
def test_sites_that_cannot_be_trusted_stay_rejected(tmp_path, text, words):
    [rejection] = entries(write(tmp_path, {"a.cif": text}))
    assert rejection.reason == "disordered" and words in rejection.message
    assert "--orderings" in rejection.message


def test_real_files(shared):
    names = ("cif/Li10GeP2S12.cif", "json/Li10GeP2S12.json", "cif/MgAl2O4_spinel.cif")
    formulas = [entries(shared / "structures" / name)[0][1].formula for name in names]
    assert formulas[0] == formulas[1] and formulas[2] == "MgAl2O4"


KINDS = {
    "disordered": NATIVE,
    "emptied": NATIVE | {"occupancies": [1.0, 0.0, 1.0]},
    "ordered": NATIVE | {"numbers": [55], "frac_coords": [0.0] * 3, "occupancies": None},
    "short": NATIVE | {"occupancies": [0.5]},
    "overlapping": NATIVE | {"occupancies": [1.0] * 3},
    "overfull": NATIVE | {"occupancies": [0.9] * 3},
    "null": NATIVE | {"occupancies": [0.5, None, 1.0]},
}


@given(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=12), st.booleans())
def test_every_row_is_given_in_its_order_or_rejected(tmp_path_factory, kinds, as_json):
    rows = [KINDS[kind] | {"id": str(n)} for n, kind in enumerate(kinds)]
    path = tmp_path_factory.getbasetemp() / ("mixed.jsonl" if as_json else "mixed.parquet")
    if as_json:
        path.write_text("\n".join(map(json.dumps, rows)))
    else:
        pq.write_table(pa.Table.from_pylist(rows), path, row_group_size=5)
    found = entries(path)
    usable = [str(n) for n, kind in enumerate(kinds) if kind in list(KINDS)[:3]]
    assert [each[0] for each in found if len(each) == 2] == usable
    assert sorted(each[0] for each in found) == sorted(row["id"] for row in rows)
