"""The SLURM script of an export, which gives each of its folders to one job of an array."""

from collections.abc import Sequence
from pathlib import Path

SCRIPT_NAME = "submit.sh"
MAX_JOBS = 1000  # SLURM's default MaxArraySize allows no more


def write_script(folder: Path, template: str, names: Sequence[str]) -> None:
    """`template` defines `calculate`, for the current folder. The names must need no quotes."""
    own, jobs = (Path(__file__).with_name(n).read_text("utf-8") for n in (template, "jobs.sh"))
    script = own.replace("@JOBS@\n", jobs).replace("@N_JOBS@", str(min(len(names), MAX_JOBS)))
    script = script.replace("@FOLDERS@", "\n".join(f"    {name}" for name in names))
    (folder / SCRIPT_NAME).write_text(script, encoding="utf-8", newline="\n")
