"""One calculation, restarted with other settings if it fails, in a temporary folder."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from matformer.crystal.crystals import Crystal
from matformer.errors import MachineFault
from matformer.espresso import files
from matformer.espresso.bands import count_bands, more_bands
from matformer.espresso.files import Changes, Fault, Outcome
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.launching import COPIES_CURE, count_starts, why_it_ended
from matformer.espresso.potentials import count_electrons
from matformer.espresso.settings import Cutoffs, Settings
from matformer.numerics.processes import end_with_this_process, is_called_off
from matformer.relaxation.symmetries import Symmetries, primitive_with_symmetries

MOST_MENDS = 3
# In turn. None changes the energy that is converged to, so results stay comparable.
MENDS: dict[Fault, list[Changes]] = {
    Fault.ELECTRONS: [
        {"mixing_beta": 0.2, "mixing_mode": "local-TF", "electron_maxstep": 150},
        {"mixing_beta": 0.05, "diagonalization": "cg", "electron_maxstep": 300},
    ],
    Fault.DIAGONALISATION: [{"diagonalization": "cg"}],
    Fault.SYMMETRY: [{"nosym": True}],
    Fault.IONS: [{}] * MOST_MENDS,  # it goes on from where it got to
    Fault.BANDS: [{}] * MOST_MENDS,  # how many more depends on how many it had
}
GRACE = 0.5  # seconds between asking pw.x to end and killing it
# Fitted to calculations of 1 to 12 atoms on one core of a Zen 3.
SECONDS_A_BAND, SECONDS_A_DENSITY, STEPS_OF_A_RELAXATION = 1.3e-6, 2e-6, 8


def calculate(
    crystal: Crystal,
    settings: Settings,
    cutoffs: Cutoffs,
    seconds: float,
    n_threads: int = 1,
    scratch: Path | None = None,
) -> tuple[Outcome, list[str]]:
    """Run pw.x in a folder under `scratch`. Gives the outcome, and the reason for each restart.

    Past `seconds`, or if pw.x dies or does not start, it raises `MachineFault`.
    """
    deadline, potentials = time.monotonic() + seconds, find_potentials()
    changes: dict[str, bool | float | str] = {}
    mended: list[str] = []
    left = {fault: list(cures) for fault, cures in MENDS.items()}
    while True:
        asked = files.input_text(crystal, settings, cutoffs, changes, potentials)
        with TemporaryDirectory(prefix="pw-", dir=scratch, ignore_cleanup_errors=True) as name:
            folder = Path(name).absolute()
            for number in set(crystal.numbers.tolist()):
                (folder / files.potential_name(number)).symlink_to(potentials[number].path)
            (folder / files.INPUT).write_text(asked, encoding="ascii")
            text, status = _run(folder, deadline, n_threads)
        if count_starts(text) > 1:
            raise MachineFault(f"{Fault.COPIES}. {COPIES_CURE}")
        outcome = files.read_output(text, crystal, settings, cutoffs)
        if outcome.fault == Fault.CUT_SHORT:
            raise MachineFault(why_it_ended(text, status))
        if not (outcome.fault and left.get(outcome.fault)) or len(mended) == MOST_MENDS:
            return outcome, mended
        cure = left[outcome.fault].pop(0)
        if outcome.fault == Fault.BANDS:
            cure = {"nbnd": more_bands(text)}
        changes |= cure
        told = ", ".join(f"{name}={value}" for name, value in cure.items())
        mended.append(f"{outcome.fault}: {told or 'continued'}")
        crystal, _ = primitive_with_symmetries(outcome.crystal)


def estimated_seconds(crystal: Crystal, settings: Settings, cutoffs: Cutoffs) -> float:
    """On one core, to within a factor of about two."""
    potentials, rotations = find_potentials(), Symmetries.of(crystal).rotations
    n_electrons = count_electrons(crystal.numbers, potentials)
    n_bands = count_bands(crystal, n_electrons, settings.magnetic(crystal))
    n_operations = len(rotations) * (
        1 + (np.abs(rotations + np.eye(3)).max(axis=(1, 2)).min() > 0.1)
    )
    n_points = np.prod(np.add(settings.k_grid(crystal.lattice, rotations), 1.5)) / n_operations
    waves = n_points * n_bands * (1 + n_bands / 60) * cutoffs.wavefunctions**1.5 * SECONDS_A_BAND
    work = abs(np.linalg.det(crystal.lattice)) * (waves + cutoffs.density**1.5 * SECONDS_A_DENSITY)
    work *= (3 if settings.magnetic(crystal) else 1) * (
        STEPS_OF_A_RELAXATION if settings.full else 1
    )
    return float(1 + work)


def _run(folder: Path, deadline: float, n_threads: int) -> tuple[str, int]:
    """Run the input in this folder, and give the output and the exit status."""
    # Others' choices of a BLAS kernel have made it crash.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    path = folder / files.OUTPUT
    _check_time(deadline)
    with path.open("wb") as output:
        process = subprocess.Popen(
            [*find_command(), "-in", files.INPUT],
            cwd=folder,
            env=environment | {"OMP_NUM_THREADS": str(n_threads), "TMPDIR": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    with ExitStack() as afterwards:
        afterwards.callback(end_with_this_process(-process.pid))
        afterwards.callback(_end, process)
        while process.poll() is None and count_starts(_beginning_of(path)) < 2:
            _check_time(deadline)
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
    return path.read_text("utf-8", errors="replace"), process.returncode


def _check_time(deadline: float) -> None:
    if is_called_off():
        raise MachineFault("pw.x was interrupted.")
    if time.monotonic() > deadline:
        raise MachineFault("pw.x reached its time limit. Raise that to go on.")


def _beginning_of(path: Path) -> str:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.read(20_000)


def _end(process: subprocess.Popen[bytes]) -> None:
    """End a command and all that it started. A launcher's ranks have groups of their own."""
    children = []
    if process.poll() is None:
        with suppress(psutil.Error):
            children = psutil.Process(process.pid).children(recursive=True)
    for ending in (signal.SIGTERM, signal.SIGKILL):  # a launcher passes the first to other nodes
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, ending)
        for child in children:
            with suppress(psutil.Error):
                child.send_signal(ending)
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)
