import re
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from matformer.errors import MachineFault
from matformer.espresso import running
from matformer.espresso.files import Fault
from matformer.espresso.settings import Settings
from matformer.methods import cell_values
from matformer.methods.espresso import Espresso
from matformer.numerics.processes import heed
from tests.libraries import wait_until
from tests.matformer.espresso.record import LOOSE, crystal
from tests.matformer.espresso.stand_in import energy
from tests.processes import wait_for_end_of


def calculate(name, *changes, seconds=60, scratch=None):
    cell, settings = crystal(name), Settings.parsed([*LOOSE, *changes])
    return running.calculate(cell, settings, settings.cutoffs(cell.numbers), seconds, 1, scratch)


def test_too_few_bands_are_tried_again_with_more(replay):
    replay.plan("Mn", "Mn-few-bands")
    outcome, restarts = calculate("Mn")
    assert (outcome.energy, outcome.moment) == pytest.approx((energy("Mn"), 4.03))
    assert restarts == ["there were too few bands: nbnd=13"]
    assert re.findall(r"nbnd = (\d+)", replay.inputs("Mn")[1]) == ["13"]
    replay.plan("Mn", *["Mn-few-bands"] * 4)
    outcome, restarts = calculate("Mn")
    assert (outcome.energy, outcome.fault, len(restarts)) == (None, Fault.BANDS, 3)


def test_electrons_that_do_not_converge_get_gentler_mixing_twice(replay):
    replay.plan("Al", "Al-unconverged")
    assert calculate("Al")[0].energy == pytest.approx(energy("Al"))
    assert "mixing_beta = 0.2" in replay.inputs("Al")[1]
    replay.plan("Al", *["Al-unconverged"] * 3)
    outcome, restarts = calculate("Al")
    assert (outcome.energy, outcome.fault, len(restarts)) == (None, Fault.ELECTRONS, 2)


def test_a_relaxation_goes_on_from_its_last_cell(replay):
    replay.plan("Al", "Al-out-of-steps", "Al-relaxed")
    outcome, restarts = calculate("Al", "full=true")
    assert outcome.energy == pytest.approx(energy("Al-relaxed"))
    assert restarts == ["the relaxation did not converge: continued"]
    assert "2.020000" in replay.inputs("Al")[0] and "2.026515" in replay.inputs("Al")[1]


@pytest.mark.parametrize(
    ("script", "said", "blames_memory"),
    [
        ("echo ----; echo There are not enough slots >&2; exit 1", "not enough slots", False),
        ("exit 1", "did not start. It wrote nothing", False),
        ("PW | head -n 30; exit 3", "exit status 3", False),
        ("PW | head -n 30; kill -9 $$", "was killed", True),
        ("PW; PW; sleep 600", "separate copies", False),
    ],
)
def test_a_run_that_ends_early_says_why(replay, script, said, blames_memory):
    replay.runs(script.replace("PW", replay.command))
    with pytest.raises(MachineFault, match=said) as fault:
        calculate("Al")
    assert ("memory" in str(fault.value).partition("It last wrote")[0]) == blames_memory


def test_an_interruption_ends_the_launcher_and_its_ranks(replay, tmp_path):
    """The rank is in a group of its own, as under mpirun, and neither heeds SIGTERM."""
    ids, called_off = tmp_path / "ids", threading.Event()
    replay.runs(f"trap '' TERM; set -m; sleep 600 & echo $$ $! > '{ids}'; wait")
    with ThreadPoolExecutor(1, initializer=heed, initargs=(called_off,)) as pool:
        jobs = [pool.submit(calculate, "Al", scratch=tmp_path) for _ in range(2)]
        found = wait_until(lambda: ids.exists() and ids.read_text().split(), "the launcher")
        processes = [psutil.Process(int(each)) for each in found]
        called_off.set()
    assert [str(job.exception()) for job in jobs] == ["pw.x was interrupted."] * 2
    wait_for_end_of(processes)
    assert ids.read_text().split() == found and not list(tmp_path.glob("pw-*"))


def test_stored_results_without_checked_bands_serve_only_where_there_is_no_spin(replay):
    method = Espresso(Settings.parsed(LOOSE))
    for name, serves in (("Mn", False), ("Al", True)):
        earlier = cell_values(crystal(name)) | {"energy": -1.0, "cutoffs": [20, 120]}
        assert method.suffices(earlier, cutoffs=(20, 120)) == serves
        measured = method.measure(crystal(name), None)
        assert method.suffices(measured, cutoffs=(20, 120))
        assert not method.suffices(measured, cutoffs=(30, 120))
