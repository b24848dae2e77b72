"""One calculation, mended a few times if it fails, in a folder that is gone afterwards."""

import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.errors import MachineFault
from matformer.espresso import files
from matformer.espresso.files import Changes, Fault, Outcome
from matformer.espresso.installation import find_command, find_potentials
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
}
# Fitted to calculations of 1 to 12 atoms on one core of a Zen 3.
SECONDS_A_BAND, SECONDS_A_DENSITY, STEPS_OF_A_RELAXATION = 1.3e-6, 2e-6, 8


def calculate(
    crystal: Crystal, settings: Settings, cutoffs: Cutoffs, seconds: float, n_threads: int = 1
) -> tuple[Outcome, list[str]]:
    """With what was mended. Past `seconds`, or if pw.x dies, it raises `MachineFault`."""
    deadline, changes, mended = (
        time.monotonic() + seconds,
        dict[str, bool | float | str](),
        list[str](),
    )
    left = {fault: list(cures) for fault, cures in MENDS.items()}
    while True:
        text = _run(
            crystal, files.input_text(crystal, settings, cutoffs, changes), deadline, n_threads
        )
        outcome = files.read_output(text, crystal, settings, cutoffs)
        if outcome.fault == Fault.CUT_SHORT:
            last = " ".join(text.strip().split("\n")[-1].split())[:200]
            raise MachineFault(f"pw.x died, perhaps for lack of memory. It last wrote: '{last}'.")
        if not (outcome.fault and left.get(outcome.fault)) or len(mended) == MOST_MENDS:
            return outcome, mended
        changes |= (cure := left[outcome.fault].pop(0))
        told = ", ".join(f"{name}={value}" for name, value in cure.items())
        mended.append(f"{outcome.fault}: {told or 'continued'}")
        crystal, _ = primitive_with_symmetries(outcome.crystal)


def estimated_seconds(crystal: Crystal, settings: Settings, cutoffs: Cutoffs) -> float:
    """On one core, to within a factor of about two."""
    potentials, rotations = find_potentials(), Symmetries.of(crystal).rotations
    n_electrons = sum(potentials[z].n_electrons for z in crystal.numbers)
    n_bands = max(n_electrons / 2 + 4, 0.6 * n_electrons)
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


def _run(crystal: Crystal, text: str, deadline: float, n_threads: int) -> str:
    # Others' choices of a BLAS kernel have made it crash.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    with TemporaryDirectory(prefix="pw-") as name:
        folder, potentials = Path(name), find_potentials()
        for number in set(crystal.numbers.tolist()):
            (folder / files.potential_name(number)).symlink_to(potentials[number].path)
        (folder / files.INPUT).write_text(text, encoding="ascii")
        with (folder / files.OUTPUT).open("wb") as output:
            process = subprocess.Popen(
                [*find_command(), "-in", files.INPUT],
                cwd=folder,
                env=environment | {"OMP_NUM_THREADS": str(n_threads), "TMPDIR": name},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        call_off = end_with_this_process(-process.pid)
        try:
            while process.poll() is None:
                if time.monotonic() > deadline or is_called_off():
                    raise MachineFault("pw.x reached its time limit. Raise that to go on.")
                time.sleep(0.1)
        finally:
            for ending in (signal.SIGTERM, signal.SIGKILL):  # a launcher passes on the first
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, ending)
                    process.wait(3)
            call_off()
        return (folder / files.OUTPUT).read_text("utf-8", errors="replace")
