"""The first `predict` after installing."""

import sys

import pytest
from ase.build import bulk

from tests.libraries import clean_environment
from tests.processes import run

pytestmark = pytest.mark.slow


def test_it_says_why_it_waits_and_keeps_what_it_compiled(tmp_path):
    bulk("NaCl", "rocksalt", 5.64).write(path := tmp_path / "NaCl.cif")
    fresh = clean_environment(NUMBA_CACHE_DIR=str(tmp_path / "compiled"))
    first, second = (
        run(sys.executable, "-m", "matformer", "predict", path, env=fresh) for _ in "12"
    )
    [line] = [each for each in first.stderr.splitlines() if not each.endswith(" so far")]
    assert line.startswith("Compiling code for this processor") and not second.stderr
    assert first.stdout == second.stdout and ",eV/atom,-1.9" in first.stdout
    # What was compiled ahead is what was needed: no kernel has a second version.
    assert {path.suffixes[-2] for path in tmp_path.rglob("*.nbc")} == {".1"}
