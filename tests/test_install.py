"""The package as a user installs it, away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest
from ase.build import bulk

from matformer.trained.catalogue import bundled_names

ROOT = Path(__file__).resolve().parents[1]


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


def test_the_wheel_screens_outside_the_checkout(from_wheel, tmp_path):
    site, _ = from_wheel
    environment = os.environ | {"PYTHONPATH": str(site), "PREFECT_HOME": str(tmp_path / "prefect")}
    for name in ("PREFECT_API_URL", "MATFORMER_WORKSPACE"):
        environment.pop(name, None)
    away = {"cwd": tmp_path, "env": environment}
    where = "import flows, matformer, storage; print(flows, matformer, storage)"
    assert run(sys.executable, "-c", where, **away).count(str(site)) == 3

    bulk("NaCl", "rocksalt", 5.64).write(tmp_path / "salt.cif")
    bulk("Cu").write(tmp_path / "POSCAR")
    run(site / "bin" / "matformer", "screen", "salt.cif", "POSCAR", "--min-ewt", "0", **away)
    with duckdb.connect(tmp_path / "workspace" / "screening.duckdb", read_only=True) as database:
        ranking = database.execute("SELECT formula FROM latest_rankings ORDER BY rank").fetchall()
    assert ranking == [("NaCl",), ("Cu",)]


def test_a_git_url_installs_the_same_files_and_every_model(from_wheel, tmp_path):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    if run("git", "status", "--porcelain", "matformer", "storage", "flows", cwd=ROOT):
        pytest.skip("a git URL would not see the uncommitted changes")
    files = install(f"git+{ROOT.as_uri()}", tmp_path)
    assert files == from_wheel[1]
    assert bundled_names()
    assert {f"matformer/bundled/{name}/weights.safetensors" for name in bundled_names()} <= files
