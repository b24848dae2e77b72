"""Without what Windows lacks, and without a UTF-8 locale. Windows itself is not tried here."""

import csv
import io
import sys

import pytest
from ase.build import bulk

from tests import pretend
from tests.processes import MATFORMER, run

pytestmark = pytest.mark.slow

BARE = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PRETEND_NO_POSIX": "1"}
API = """
import matformer
from ase.build import bulk

run = matformer.screen(matformer.generate("Li-O", limit=30), hull="self", min_ewt=0, relax=1)
matformer.screen([bulk("Cu")], min_ewt=0)
print(run.rankings["relaxed"].sum(), *matformer.sql("SELECT count(*) FROM runs").row(0))
try:
    import fcntl
except ImportError:
    print("hidden")
"""


@pytest.fixture
def bare(tmp_path):
    atoms = bulk("NaCl", "rocksalt", 5.64)
    atoms.write(tmp_path / "salt.cif")
    with (tmp_path / "table.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["id", "cif"], ["β-食盐", (tmp_path / "salt.cif").read_text()]])
    environment = pretend.environment(PREFECT_HOME=str(tmp_path / "prefect"), **BARE)
    return {"cwd": tmp_path, "env": environment, "encoding": "utf-8"}


@pytest.mark.parametrize("command", [["predict"], ["screen", "--min-ewt", "0"]])
def test_the_commands_run(bare, command):
    done = run(*MATFORMER, *command, "table.csv", **bare)
    assert done.returncode == 0, done.stderr
    [row] = csv.DictReader(io.StringIO(done.stdout))
    assert (row["id"], row["formula"]) == ("β-食盐", "NaCl")


def test_the_python_api_runs_and_publishes_twice(bare):
    done = run(sys.executable, "-c", API, **bare)
    assert done.stdout.split() == ["1", "2", "hidden"], done.stderr


def test_serve_says_what_it_needs(bare):
    done = run(*MATFORMER, "serve", **bare)
    assert done.returncode == 1 and "needs Linux, macOS or WSL" in done.stderr
