"""A pw.x that replays recorded outputs, and potentials that have only their headers."""

import hashlib
import json
import re
import shlex
import sys
from pathlib import Path

import pytest
from ase import units

from tests.matformer.espresso.record import ATOMS, OUTPUTS

VALENCES = {"Li": 3, "Al": 3, "S": 6, "Mn": 15, "Fe": 16, "O": 6, "Mg": 10}


def output(name):
    return (OUTPUTS / f"{name}.out").read_text()


def energy(name):
    """eV/atom, as the recorded output has it."""
    total = re.findall(r"! +total energy += +(\S+) Ry", output(name))[-1]
    return float(total) * units.Ry / len(ATOMS[name.partition("-")[0]])


def write_potential(folder, symbol, functional="PBE", more=""):
    folder.mkdir(exist_ok=True)
    path = folder / f"{symbol}.test.UPF"
    path.write_text(
        f'<UPF version="2.0.1">\n<PP_HEADER element="{symbol}" functional="{functional}"\n'
        f' z_valence="{VALENCES[symbol]:.3E}" {more}/>\n</UPF>\n'
    )
    return path


def write_table(paths, wavefunctions, density):
    """As SSSP publishes it."""
    cutoffs = {"cutoff_wfc": wavefunctions, "cutoff_rho": density}
    table = {
        path.name.partition(".")[0]: cutoffs
        | {"filename": path.name, "md5": hashlib.md5(path.read_bytes()).hexdigest()}
        for path in paths
    }
    (paths[0].parent / "SSSP.json").write_text(json.dumps(table))


class Replay:
    def __init__(self, folder):
        self.folder, self.program, self.potentials = folder, folder / "pw.x", folder / "potentials"
        folder.mkdir()
        script = Path(__file__).with_name("replay.py")
        self.command = shlex.join([sys.executable, "-I", "-S", str(script), str(folder)]) + ' "$@"'
        self.runs(f"exec {self.command}")
        write_table([write_potential(self.potentials, symbol) for symbol in VALENCES], 20, 120)

    def runs(self, script):
        """Make pw.x this shell script."""
        self.program.write_text(f"#!/bin/bash\n{script}\n")
        self.program.chmod(0o755)

    def plan(self, formula, *names):
        """The next runs of this formula give these outputs."""
        (self.folder / f"{formula}.plan").write_text("\n".join(names))

    def inputs(self, formula):
        path = self.folder / f"{formula}.inputs"
        return path.read_text().split("\f")[:-1] if path.exists() else []


@pytest.fixture
def replay(tmp_path, monkeypatch):
    made = Replay(tmp_path / "replay")
    monkeypatch.setenv("MATFORMER_PW", shlex.quote(str(made.program)))
    monkeypatch.setenv("MATFORMER_PSEUDO", str(made.potentials))
    return made
