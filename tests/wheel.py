"""The package as a user installs it."""

import shutil
import sys

import pytest

from tests.processes import ROOT, run


def pip_install(what, target):
    """Gives the files. The dependencies are the ones at hand, so nothing is downloaded."""
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    done = run(sys.executable, "-m", "pip", "install", *offline, "--target", target, what)
    assert done.returncode == 0, done.stderr
    files = (path for path in target.rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {str(p.relative_to(target)) for p in files if not p.parent.name.endswith("dist-info")}


@pytest.fixture(scope="session")
def from_wheel(tmp_path_factory):
    """Its folder and its files. It is lent the kernels that the checkout has compiled so far."""
    folder = tmp_path_factory.mktemp("wheel")
    built = run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, ROOT)
    assert built.returncode == 0, built.stderr
    (wheel,) = folder.glob("*.whl")
    files = pip_install(wheel, site := folder / "site")
    for pattern in ("*.nbi", "*.nbc"):  # an index first, so that all it names is there
        for path in (ROOT / "matformer").rglob(pattern):
            if (place := site / path.relative_to(ROOT)).parent.is_dir():
                shutil.copy(path, place)
    return site, files


def write_own_packages(folder, *names):
    for package in ("flows", "storage"):
        (folder / package).mkdir()
        for name in names:
            (folder / package / name).write_text("WHOSE = 'theirs'\n")
