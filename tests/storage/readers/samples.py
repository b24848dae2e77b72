"""Small files in each format, and what reading a path gave."""

import csv
import io
import json
from typing import NamedTuple

import numpy as np

from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from storage.readers import read_path
from storage.readers.structures.stated_formula import element_counts, spell

CESIUM_CHLORIDE = "Cl1 Cs1"
VOLUME = 4.2**3

POSCAR = """CsCl
1.0
4.2 0.0 0.0
0.0 4.2 0.0
0.0 0.0 4.2
Cs Cl
1 1
Direct
0.0 0.0 0.0
0.5 0.5 0.5
"""
XYZ = """2
Lattice="4.2 0 0 0 4.2 0 0 0 4.2" Properties=species:S:1:pos:R:3 pbc="T T T"
Cs 0.0 0.0 0.0
Cl 2.1 2.1 2.1
"""
RES = """TITL one 0.0 74.088 -1.5 0 0 2 (Pm-3m) n - 1
CELL 1.54180 4.2 4.2 4.2 90 90 90
LATT -1
SFAC Cs Cl
Cs 1 0.0 0.0 0.0 1.0
Cl 2 0.5 0.5 0.5 1.0
END
"""
CELL = (4.2 * np.eye(3)).tolist()
PYMATGEN = {
    "lattice": {"matrix": CELL},
    "sites": [
        {"species": [{"element": "Cs", "occu": 1}], "abc": [0, 0, 0]},
        {"species": [{"element": "Cl", "occu": 1}], "abc": [0.5, 0.5, 0.5]},
    ],
}
JARVIS = {
    "lattice_mat": CELL,
    "coords": [[0, 0, 0], [2.1, 2.1, 2.1]],
    "elements": ["Cs", "Cl"],
    "cartesian": True,
}
OPTIMADE = {
    "id": "007",
    "attributes": {
        "lattice_vectors": CELL,
        "cartesian_site_positions": [[0, 0, 0], [2.1, 2.1, 2.1]],
        "species_at_sites": ["A", "B"],
        "species": [
            {"name": "A", "chemical_symbols": ["Cs"], "concentration": [1]},
            {"name": "B", "chemical_symbols": ["Cl"], "concentration": [1]},
        ],
    },
}


def cif(sites, header="", cell=(4.2, 4.2, 4.2, 90, 90, 90), columns="label", name="x"):
    """`sites` are rows of `columns` and three coordinates, separated by `;`."""
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    lines = [f"data_{name}", *(f"_cell_{n} {v}" for n, v in zip(names, cell, strict=True)), header]
    tags = [*columns.split(), "fract_x", "fract_y", "fract_z"]
    lines += ["loop_", *(f"_atom_site_{tag}" for tag in tags), *map(str.strip, sites.split(";"))]
    return "\n".join(lines) + "\n"


CIF = cif("Cs1 0 0 0; Cl1 0.5 0.5 0.5", "_symmetry_space_group_name_H-M 'P m -3 m'")
TEXTS = {
    "a.cif": CIF,
    "a.vasp": POSCAR,
    "a.xyz": XYZ,
    "a.res": RES,
    "a.json": json.dumps(PYMATGEN, indent=1),
}


def table(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


class Outcome(NamedTuple):
    rows: list
    crystals: list
    rejected: list
    n_skipped: int

    @property
    def ids(self):
        return self.column("id")

    @property
    def formulas(self):
        return [spell(element_counts(crystal.numbers)) for crystal in self.crystals]

    @property
    def reasons(self):
        return [rejection.reason for rejection in self.rejected]

    def column(self, name):
        return [row.get(name) for row in self.rows]

    def assert_cesium_chloride(self, count=1):
        assert self.rejected == []
        assert self.formulas == [CESIUM_CHLORIDE] * count
        for lattice, _, coords in self.crystals:
            np.testing.assert_allclose(lattice @ lattice.T, 4.2**2 * np.eye(3), atol=1e-9)
            np.testing.assert_allclose((coords[1] - coords[0]) % 1, 0.5)

    def assert_rejected(self, reason, words=""):
        assert (self.formulas, self.reasons) == ([], [reason])
        assert words in self.rejected[0].message


def read(source, **options):
    rows, crystals, rejected, n_skipped = [], [], [], 0
    for batch in read_path(str(source), **options):
        rows += batch.table.drop_columns(STRUCTURE_SCHEMA.names).to_pylist()
        stacked = Crystals.from_arrow(batch.table)
        crystals += [stacked[index] for index in range(len(stacked))]
        rejected += batch.rejected
        n_skipped += batch.n_skipped
    return Outcome(rows, crystals, rejected, n_skipped)


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder
