"""The package as a user installs it, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys

import duckdb
import pytest
from ase.build import bulk

from matformer.trained.catalogue import DEFAULT_MODEL, bundled_names
from tests.libraries import clean_environment, wait_until
from tests.processes import PREFECT, ROOT, descendants, free_port, started, wait_for_end_of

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


def install(what, target):
    """Its dependencies are the ones at hand, so nothing is downloaded."""
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, what)
    files = (path for path in target.rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {str(p.relative_to(target)) for p in files if not p.parent.name.endswith("dist-info")}


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    return folder / "site", install(wheel, folder / "site")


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


def write_own_packages(folder, *names):
    for package in ("flows", "storage"):
        (folder / package).mkdir()
        for name in names:
            (folder / package / name).write_text("WHOSE = 'theirs'\n")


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


def test_the_wheel_serves_and_deploys_with_no_checkout(from_wheel, away, tmp_path):
    write_own_packages(tmp_path, "__init__.py", "screen.py")
    command, port, log = from_wheel[0] / "bin" / "matformer", free_port(), tmp_path / "serve.log"
    away["env"] |= {
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": "false",
    }
    with (
        log.open("w") as output,
        started(command, "serve", "--port", port, stdout=output, stderr=output, **away) as server,
    ):
        wait_until(lambda: "Ready" in log.read_text() or server.poll(), "the server", 600)
        assert server.poll() is None, log.read_text()
        run(command, "deploy", **away)
        asked = {"library": ["salt.cif", "POSCAR"], "models": DEFAULT_MODEL, "min_ewt": 0}
        watch = ("deployment", "run", "screen/mp", "--watch", "--watch-interval", 1)
        run(*PREFECT, *watch, "--params", json.dumps(asked), **away)
        others = descendants(server)
        assert len(others) >= 3  # a server and two workers
        server.kill()
        wait_for_end_of(others)
    assert ranked_in(tmp_path) == [("NaCl",), ("Cu",)]
    assert not list(from_wheel[0].glob(".prefect*"))


def test_a_git_url_installs_the_same_files_and_every_model(from_wheel, tmp_path):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    if run("git", "status", "--porcelain", "matformer", "storage", "flows", cwd=ROOT):
        pytest.skip("a git URL would not see the uncommitted changes")
    files = install(f"git+{ROOT.as_uri()}", tmp_path)
    assert files == from_wheel[1]
    assert bundled_names()
    assert {f"matformer/bundled/{name}/weights.safetensors" for name in bundled_names()} <= files
