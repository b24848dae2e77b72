"""A program written against the release still runs. `released_names.txt` lists what it offered."""

import importlib
import pickle
import sys
import warnings
from pathlib import Path

import pytest

import matformer
from matformer.moved import MOVED
from tests.libraries import ENERGY, column
from tests.processes import run

LINES = Path(__file__).with_name("released_names.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}

pytestmark = pytest.mark.filterwarnings("ignore:.* has moved to:DeprecationWarning")


def test_every_released_module_offers_its_names():
    assert len(RELEASED) > 170 and set(MOVED) <= set(RELEASED)
    lacking = [
        f"{module}.{name}"
        for module, names in RELEASED.items()
        for name in ["__name__", *names]
        if not hasattr(importlib.import_module(module), name)
    ]
    assert lacking == []


def test_each_old_path_warns_at_the_line_that_imports_it(monkeypatch):
    for old, new in MOVED.items():
        monkeypatch.delitem(sys.modules, old, raising=False)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            __import__(old)
        [warning] = [each for each in seen if str(each.message).startswith(f"{old} has moved")]
        assert (warning.category, warning.filename) == (DeprecationWarning, __file__)
        assert new in str(warning.message)


@pytest.mark.slow
def test_the_product_itself_uses_no_old_path():
    modules = "flows.cli, flows.screen, flows.api, flows.demo, tools.bundle, benchmarks.speed"
    program = f"import sys, {modules}; print(*sys.modules)"
    imported = set(run(sys.executable, "-c", program).stdout.split())
    assert "flows.api" in imported and not imported & set(MOVED)


def test_old_paths_serve_pickles_patches_attributes_and_stars(monkeypatch):
    from storage.disk import plans, runs

    assert pickle.loads(b"cstorage.runs\nWork\n.") is runs.Work
    monkeypatch.setattr("storage.plans.MIN_JOB_ATOMS", 7)
    assert plans.MIN_JOB_ATOMS == 7
    assert matformer.crystals.Crystals is matformer.crystal.crystals.Crystals
    names = {}
    exec("from storage.screening import *", names)
    assert {"Criteria", "rank_library", "choose_models"} <= set(names)


@pytest.mark.slow
def test_an_old_module_runs_as_a_program():
    assert "--port" in run(sys.executable, "-m", "flows.serve", "--help").stdout


def test_the_released_records_go_through_the_one_sequence(workspace, library):
    from storage.executors import LocalExecutor
    from storage.screening import Criteria, screen_libraries
    from storage.sources import fetch_source
    from storage.training import Training, TrainingOrder

    order = TrainingOrder(target=ENERGY, preset="compact", epochs=1, name="mine")
    outcome = Training(workspace, fetch_source(workspace, library), order).run(LocalExecutor())
    criteria = Criteria(None, 0, "n_atoms < 5", hull=("self",))
    done = screen_libraries(workspace, [library], ["mine"], criteria)
    assert done.settings.models[0].model_id == outcome.in_service and done.settings.hull.relative
    assert max(column(workspace, "SELECT n_atoms FROM rankings JOIN candidates USING (id)")) == 4
    for wrong in (Criteria(min_ewt=2), TrainingOrder(target=ENERGY, epochs=0)):
        with pytest.raises(matformer.MatformerError, match="Give a"):
            wrong.check()
