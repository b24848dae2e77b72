"""Record the outputs that the quick tests replay: `python -m tests.matformer.espresso.record`."""

import os
import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from ase.build import bulk

from matformer.crystal.crystals import crystal_from_structure
from matformer.espresso import files
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.settings import Settings
from matformer.relaxation.symmetries import primitive_with_symmetries

OUTPUTS = Path(__file__).with_name("outputs")
LOOSE = ["ecutwfc=20", "ecutrho=120", "k_spacing=0.6"]
ATOMS = {
    "Li": bulk("Li", "bcc", 3.44),
    "Al": bulk("Al", a=4.04),
    "S": bulk("S", "sc", 2.58),
    "Mn": bulk("Mn", "bcc", 3.5),
    "LiAl": bulk("LiAl", "cesiumchloride", 3.1),
    "Li2S": bulk("SLi2", "fluorite", 5.7),
}
# Beside one plain run of each crystal: further settings, and an edit of the input.
VARIANTS = {
    "Mn-few-bands": ([], r"nbnd = \d+", "nbnd = 9"),
    "Al-unconverged": (["electron_maxstep=1"], "", ""),
    "Al-relaxed": (["full=true"], "", ""),
    "Al-out-of-steps": (["full=true", "nstep=1"], "", ""),
    "Al-pressure": (["full=true"], "&CELL", "&CELL\n press=50"),
    "Al-pbesol": ([], "&SYSTEM", "&SYSTEM\n input_dft='pbesol'"),
    "Al-d3": ([], "&SYSTEM", "&SYSTEM\n vdw_corr='dft-d3'"),
    "Al-charged": ([], "&SYSTEM", "&SYSTEM\n tot_charge=0.2"),
    "Al-u": ([], r"\Z", "HUBBARD atomic\nU Al-3p 2.0\n"),
    "Al-coarse": ([], "5 5 5 0", "2 2 2 0"),
    "Al-dense-quiet": (["k_spacing=0.17"], r"  (nbnd|verbosity).*\n", ""),
}
_UNREAD = (
    r"(?s)This program is part.*?quote\n",
    r"(?s) +s +frac\. trans\..*?(?=   Cartesian axes)",
    r"(?s) +cryst\. coord\.\n.*?(?=\n +Dense +grid)",
    r"(?s) +Dense +grid.*?(?=\n +Self-consistent Calculation)",
    r"(?s) +iteration # *\d+ .*?(?= +End of self-consistent)",
    r" +occupation numbers \n(?:[ \d.-]+\n)+",
    r"(?s) +Forces acting on atoms.*?(?= +Total force)",
    r"(?s) +init_run +:.*?(?=\n=---)",
    r"(?m)^ +l\(\d\) =.*\n| +$",
)


def crystal(name):
    return primitive_with_symmetries(crystal_from_structure(ATOMS[name.partition("-")[0]]))[0]


def trimmed(text):
    """Without the long parts that nothing reads."""
    for pattern in _UNREAD:
        text = re.sub(pattern, "", text)
    return re.sub(r"\n{3,}", "\n\n", text)


def record(name, changes, old, new):
    cell, settings = crystal(name), Settings.parsed([*LOOSE, *changes])
    text = files.input_text(cell, settings, settings.cutoffs(cell.numbers))
    with TemporaryDirectory() as folder:
        for z in set(cell.numbers.tolist()):
            Path(folder, files.potential_name(z)).symlink_to(find_potentials()[z].path)
        Path(folder, files.INPUT).write_text(re.sub(old, new, text))
        command, environment = [*find_command(), "-in", files.INPUT], {"PATH": os.defpath}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    (OUTPUTS / f"{name}.out").write_text(trimmed(done.stdout))


if __name__ == "__main__":
    for name, how in (dict.fromkeys(ATOMS, ([], "", "")) | VARIANTS).items():
        record(name, *how)
