"""A stand-in for pw.x that prints a recorded output: `python replay.py STATE -in pw.in`.

The folder STATE gets a copy of each input. If it has a file `FORMULA.plan`, each line of that is
used up in turn and names the output. All the recorded crystals are cubic, so the output is given
the input's lattice parameter, wherever a force field left that.
"""

import math
import re
import sys
from pathlib import Path

state, asked = Path(sys.argv[1]), Path(sys.argv[3]).read_text()
atoms = re.findall(r"(?m)^([A-Z][a-z]?) +-?\d\.\d{12}", asked)
formula = {"AlLi": "LiAl", "LiLiS": "Li2S"}.get("".join(sorted(atoms)), atoms[0])
with (state / f"{formula}.inputs").open("a") as inputs:
    inputs.write(f"{asked}! in {Path.cwd()}\n\f")
name = formula
if (plan := state / f"{formula}.plan").exists() and plan.read_text():
    name, *later = plan.read_text().split()
    plan.write_text("\n".join(later))
text = (Path(__file__).with_name("outputs") / f"{name}.out").read_text()
first_axis = asked.partition("CELL_PARAMETERS angstrom")[2].split()[:3]
alat = math.hypot(*map(float, first_axis)) / 0.529177211
sys.stdout.write(re.sub(r"celldm\(1\)= *\S+", f"celldm(1)= {alat:.6f}", text))
