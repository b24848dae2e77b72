"""Commands with no Prefect server set, as on a fresh machine."""

import csv
import os
import re
import signal
import subprocess
import sys

import pytest

from storage.disk.workspace import Workspace
from tests.libraries import clean_environment, column, query
from tests.processes import MATFORMER, descendants, run, started, wait_for_end_of
from tests.storage.remote.stand_ins import JarvisStandIn

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return str(tmp_path_factory.mktemp("prefect"))


def test_the_demo_prints_a_ranking_and_a_query_that_works(tmp_path, home):
    environment = clean_environment(PREFECT_HOME=home)
    demo = run(sys.executable, "-m", "flows.demo", env=environment, cwd=tmp_path)
    assert demo.returncode == 0, demo.stderr
    ranks = [row["rank"] for row in csv.DictReader(demo.stdout.splitlines())]
    assert ranks == [str(n) for n in range(1, 11)]
    assert not re.search(r"Traceback|prefect\.|\| INFO", demo.stderr)
    [report] = tmp_path.glob("workspace/reports/*.html")
    assert f"The report is {report}." in demo.stderr
    assert re.search(r"hematite +R-3c +\d+ +0.000 +found", demo.stderr)
    assert re.search(r"Li5FeO4 .* missed", demo.stderr) and "p_stable" not in demo.stdout
    on_hull = "SELECT DISTINCT formula FROM latest_rankings WHERE e_above_hull <= 0"
    stable = set(column(Workspace(tmp_path / "workspace"), on_hull))
    assert {"Li2O", "Fe2O3", "LiFeO2"} <= stable and not {"Li3O5", "FeO5"} & stable
    odd = "SELECT formula FROM latest_rankings WHERE rank <= 10 AND NOT charge_balanced"
    assert column(Workspace(tmp_path / "workspace"), odd) == []
    iron = "SELECT arg_min(space_group, e_above_hull) FROM latest_rankings WHERE formula = 'Fe'"
    assert column(Workspace(tmp_path / "workspace"), iron) == [229]
    lowest = "SELECT min(formation_energy) FROM relaxations"  # some guesses fall into holes
    assert column(Workspace(tmp_path / "workspace"), lowest)[0] > -2.2
    [suggested] = re.findall(r'matformer sql "(.*)"', demo.stderr)
    assert len(query(Workspace(tmp_path / "workspace"), suggested)) == 5


@pytest.mark.parametrize("ending", ["ctrl-c", "kill -9"])
def test_an_interrupted_command_leaves_no_process(workspace, home, rows, ending):
    with JarvisStandIn(rows[:50]) as server:
        server.stall()
        environment = clean_environment(PREFECT_HOME=home, **server.environment)
        fetch = (*MATFORMER, "fetch", "jarvis", "--prefect", "--workspace", workspace.root)
        with started(*fetch, env=environment, stderr=subprocess.PIPE) as process:
            assert server.stalled.wait(300)
            others = descendants(process)
            assert any("uvicorn" in each.cmdline() for each in others)
            if ending == "ctrl-c":
                os.killpg(process.pid, signal.SIGINT)
            else:
                process.kill()
            _, told = process.communicate(timeout=90)
            wait_for_end_of(others)
    assert process.returncode == (130 if ending == "ctrl-c" else -signal.SIGKILL)
    assert "Traceback" not in told
    assert not workspace.sources.exists()
