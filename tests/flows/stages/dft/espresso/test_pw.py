"""With the real pw.x, on tiny cells at loose settings."""

import os
import signal
import subprocess
from contextlib import suppress

import numpy as np
import polars as pl
import psutil
import pytest

from matformer.errors import MatformerError
from matformer.espresso import running
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.settings import Settings
from storage.intake.sources import declared_scale
from tests.flows.stages.dft.espresso.test_replayed import ALLOY, SET, write_phases
from tests.libraries import clean_environment, wait_until
from tests.matformer.espresso.record import ATOMS, LOOSE, crystal
from tests.matformer.espresso.stand_in import energy
from tests.processes import MATFORMER, descendants, started, wait_for_end_of

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def pw():
    try:
        find_command(), find_potentials()
    except MatformerError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@pytest.fixture
def alloy(tmp_path):
    """The arguments that name a candidate and its hull."""
    ATOMS["LiAl"].write(tmp_path / "alloy.cif")
    return tmp_path / "alloy.cif", "--hull", write_phases(tmp_path / "hull.parquet")


def calculate(name, *changes):
    cell, settings = crystal(name), Settings.parsed([*LOOSE, *changes])
    return running.calculate(cell, settings, settings.cutoffs(cell.numbers), 600)


def test_a_cluster_gives_the_number_that_this_machine_does(command, alloy, tmp_path):
    output, folder = tmp_path / "dft.parquet", tmp_path / "clu ster"
    here = float(command("calculate", *alloy, *SET, "-o", output).table[0]["e_above_hull"])
    assert here == pytest.approx(ALLOY, abs=0.03) and declared_scale(str(output)) == "mp-gga"
    assert command("evaluate", "mp-gga-formation-energy", output).code == 0

    assert command("screen", *alloy, "--model", "mp-gga-formation-energy", "--min-ewt", 0).code == 0
    assert command("export", "--format", "espresso", *SET, "-o", folder).code == 0
    own = {"SLURM_SUBMIT_DIR": str(folder), "MATFORMER_PW": find_command()[0]}
    for job in "123":
        environment = os.environ | own | {"SLURM_ARRAY_TASK_ID": job}
        subprocess.run(["bash", folder / "submit.sh"], env=environment, check=True)
    collected = tmp_path / "collected.parquet"
    assert command("collect", folder, "-o", collected).code == 0
    [row] = pl.read_parquet(collected).to_dicts()
    assert row["e_above_hull"] == pytest.approx(here, abs=1e-4) and not row["message"]
    assert not list(folder.rglob("*wfc*"))


def test_electrons_that_did_not_converge_are_restarted():
    outcome, restarts = calculate("Al", "electron_maxstep=1")
    assert outcome.energy == pytest.approx(energy("Al"), abs=1e-3)
    assert len(restarts) == 1 and "mixing_beta=0.2" in restarts[0]


def test_a_relaxation_that_ran_out_of_steps_is_continued():
    outcome, restarts = calculate("Al", "full=true", "nstep=2")
    assert outcome.energy == pytest.approx(energy("Al-relaxed"), abs=0.01)
    assert "continued" in restarts[0]
    assert np.cbrt(4 * np.linalg.det(outcome.crystal.lattice)) == pytest.approx(4.07, abs=0.03)


def test_the_installed_potentials_are_known_and_a_magnet_reaches_its_moment():
    assert all(each.is_listed for each in find_potentials().values())
    outcome, restarts = calculate("Mn")
    assert outcome.moment == pytest.approx(4.03, abs=0.1) and not restarts


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_no_pw_and_no_folder_of_its_outlives_the_command(workspace, alloy, tmp_path, ending):
    names = {"MATFORMER_PW", "MATFORMER_PSEUDO"} & os.environ.keys()
    own = {name: os.environ[name] for name in names}
    environment = clean_environment(
        MATFORMER_WORKSPACE=str(workspace.root), TMPDIR=str(tmp_path), **own
    )

    def programs():
        with suppress(psutil.NoSuchProcess):
            return [each for each in descendants(process) if each.name() == "pw.x"]

    asked = "calculate", *alloy, "--set", "k_spacing=0.03"
    with started(*MATFORMER, *asked, env=environment) as process:
        found = wait_until(programs, "pw.x to start")
        process.send_signal(ending)
        assert process.wait(30) != 0
        wait_for_end_of(found)
    with workspace.in_use():  # the next command sweeps up
        assert not list(tmp_path.rglob("pw-*"))
