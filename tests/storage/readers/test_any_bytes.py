"""Whatever a file holds, reading gives sound crystals or a rejection."""

import gzip
import io
import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystals
from tests.storage.readers.samples import CIF, JARVIS, OPTIMADE, PYMATGEN, TEXTS, cif, table
from tests.storage.readers.structures.test_cif import listed
from tests.storage.readers.structures.test_formats import LAYOUTS
from tests.storage.readers.tabular.test_tables import SAVED
from tests.storage.readers.test_sources import FILES, tarred, zipped


def parquet(columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, compression="none")
    return file.getvalue()


STATED = "_chemical_formula_sum 'Cl Cs'\n_cell_formula_units_Z 1\n_space_group_IT_number 47\n"
TEXT_SEEDS = TEXTS | {
    "b.cif": cif("Cs 1 0 0 0; Cl 1 .5 .5 .5", STATED + listed("Pmmm"), columns="label occupancy"),
    "b.json": LAYOUTS["pandas split"],
    "c.json": json.dumps({"data": [OPTIMADE, {"jid": "a", "atoms": JARVIS}]}),
    "a.jsonl": LAYOUTS["lines"],
    "a.csv": table([["id", "structure", "gap"], ["a", CIF, 1.5], ["b", repr(PYMATGEN), 2]]),
    "id_prop.csv": "a,1.5\nb,2\n",
}
SEEDS = {name: text.encode() for name, text in TEXT_SEEDS.items()} | {
    "a.zip": zipped(FILES),
    "a.tar": tarred(FILES, "w")[:3072],
    "a.cif.gz": gzip.compress(CIF.encode(), mtime=0),
    "a.xlsx": SAVED["book.xlsx"],
    "a.parquet": parquet({"id": ["a"], "cif": [CIF]}),
    "b.parquet": parquet(
        {"lattice": [[4, 0, 0, 0, 4, 0, 0, 0, 4]], "numbers": [[1]], "frac_coords": [[0] * 3]}
    ),
}
WORDS = [
    "",
    "0",
    "-1",
    "nan",
    "1e999",
    "1e300",
    "1e-300",
    "9" * 30,
    "?",
    "'",
    '"',
    ";",
    "\n",
    "#",
    "²",
]
WORDS += [
    "null",
    "[]",
    "{}",
    '""',
    "true",
    "[[1]]",
    "loop_",
    "data_",
    "_cell_",
    "1/0",
    ",",
    "=",
    "\0",
]


def assert_sound(outcome):
    assert outcome.crystals or outcome.rejected
    assert not find_faults(Crystals.stack(outcome.crystals))
    assert all(r.message and len(r.message.splitlines()) == 1 for r in outcome.rejected)


@pytest.mark.parametrize("name", SEEDS)
@given(
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=9)), max_size=3)
)
def test_damaged_bytes(read_file, name, edits):
    content = SEEDS[name]
    for share, n_lost, new in edits:
        at = int(share * len(content))
        content = content[:at] + new + content[at + n_lost :]
    assert_sound(read_file(name, content))


@pytest.mark.parametrize("name", TEXT_SEEDS)
@given(edits=st.lists(st.tuples(st.integers(0, 10**4), st.sampled_from(WORDS)), max_size=3))
def test_damaged_words(read_file, name, edits):
    words = re.split(r"([\s,:]+)", TEXT_SEEDS[name])
    for at, word in edits:
        words[at % len(words)] = word
    assert_sound(read_file(name, "".join(words)))


@given(name=st.sampled_from(sorted(SEEDS)), content=st.binary())
def test_random_bytes(read_file, name, content):
    assert_sound(read_file(name, content))


@pytest.mark.parametrize(
    "name", ["cif/Li.cif", "vasp/POSCAR_negative_scale", "res/coc-115925-9326-14.res", "cif/Am.cif"]
)
def test_a_cut_file_is_never_another_crystal(shared, read_file, name):
    content = (shared / "structures" / name).read_bytes()
    [whole] = read_file(name, content).crystals
    for n_lost in range(1, 260):
        for crystal in read_file(name, content[:-n_lost]).crystals:
            assert crystal.numbers.tolist() == whole.numbers.tolist()
            np.testing.assert_allclose(crystal.frac_coords, whole.frac_coords, atol=1e-4)
