"""The package as a user installs it, away from the checkout."""

import os
import shutil
import subprocess
import sys

import duckdb
import pytest
from ase.build import bulk

from matformer.trained.catalogue import bundled_names
from tests.libraries import clean_environment
from tests.processes import ROOT
from tests.wheel import pip_install, write_own_packages

pytestmark = pytest.mark.slow

REFUSED = """
from matformer import *
try:
    screen("salt.cif")
except MatformerError as error:
    print(error)
"""
SIDE_BY_SIDE = """
import matformer
from flows import etl, train
from storage import database

best = matformer.screen("salt.cif", min_ewt=0).rankings["formula"][0]
print(etl.WHOSE, train.WHOSE, database.WHOSE, best)
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def away(from_wheel, tmp_path):
    """A user's folder, with two crystals, in which only the wheel can be imported."""
    bulk("NaCl", "rocksalt", 5.64).write(tmp_path / "salt.cif")
    bulk("Cu").write(tmp_path / "POSCAR")
    environment = clean_environment(
        PYTHONPATH=os.pathsep.join([str(tmp_path), str(from_wheel[0])]),
        PREFECT_HOME=str(tmp_path / "prefect"),
    )
    return {"cwd": tmp_path, "env": environment}


def ranked_in(folder):
    with duckdb.connect(folder / "workspace" / "screening.duckdb", read_only=True) as database:
        return database.execute("SELECT formula FROM latest_rankings ORDER BY rank").fetchall()


def test_the_wheel_screens_beside_packages_that_hide_ours(from_wheel, away, tmp_path):
    site, _ = from_wheel
    where = "import flows, matformer, storage; print(flows, matformer, storage)"
    assert run(sys.executable, "-c", where, **away).count(str(site)) == 3

    write_own_packages(tmp_path, "__init__.py")
    run(site / "bin" / "matformer", "screen", "salt.cif", "POSCAR", "--min-ewt", "0", **away)
    assert ranked_in(tmp_path) == [("NaCl",), ("Cu",)]
    told = run(sys.executable, "-c", REFUSED, **away)
    assert f"`flows`, and {tmp_path / 'flows' / '__init__.py'} hides it" in told


def test_users_own_folders_import_as_they_would_without_ours(away, tmp_path):
    write_own_packages(tmp_path, "etl.py", "train.py", "database.py")
    assert run(sys.executable, "-c", SIDE_BY_SIDE, **away) == "theirs theirs theirs NaCl\n"

    (tmp_path / "storage" / "readers.py").touch()
    assert "`storage.readers`" in run(sys.executable, "-c", REFUSED, **away)


def test_a_git_url_installs_the_same_files_and_every_model(from_wheel, tmp_path):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    if run("git", "status", "--porcelain", "matformer", "storage", "flows", cwd=ROOT):
        pytest.skip("a git URL would not see the uncommitted changes")
    files = pip_install(f"git+{ROOT.as_uri()}", tmp_path)
    assert files == from_wheel[1]
    assert bundled_names()
    assert {f"matformer/bundled/{name}/weights.safetensors" for name in bundled_names()} <= files
