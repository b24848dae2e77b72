"""Where pw.x and its potentials are. Both come from the environment, and never from a request."""

import os
import re
import shlex
import shutil
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import xxhash

from matformer.crystal.elements import NUMBERS
from matformer.errors import MatformerError

INSTALL = (
    f"micromamba create -y -p {shlex.quote(str(Path(sys.prefix, 'qe')))} -c conda-forge qe sssp"
)
_LAUNCHERS = ("mpirun", "mpiexec", "srun")


class Potential(NamedTuple):
    path: Path
    digest: str
    n_electrons: float


def find_command() -> list[str]:
    """MATFORMER_PW, else pw.x on the path, else the one that `INSTALL` makes."""
    places = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.prefix, "qe", "bin"))])
    try:
        words = shlex.split(os.environ.get("MATFORMER_PW", "")) or ["pw.x"]
    except ValueError as error:
        raise MatformerError(f"MATFORMER_PW is no command: {error}.") from None
    for at, word in enumerate(words):
        if at == 0 or Path(word).name == "pw.x":
            if not (found := shutil.which(Path(word).expanduser(), path=places)):
                raise MatformerError(f"{word} is not there. Set MATFORMER_PW, or run: {INSTALL}")
            words[at] = str(Path(found).absolute())
    return words


def is_parallel() -> bool:
    """Whether the command spreads one calculation over cores itself."""
    return any(Path(word).name.startswith(_LAUNCHERS) for word in find_command())


def find_potentials() -> dict[int, Potential]:
    """By atomic number: those in MATFORMER_PSEUDO, else the SSSP set that lies beside pw.x."""
    if given := os.environ.get("MATFORMER_PSEUDO"):
        folder = Path(given).expanduser().absolute()
    else:
        command = find_command()
        program = next((word for word in command if Path(word).name == "pw.x"), command[0])
        folder = Path(program).resolve().parents[1] / "share" / "sssp" / "efficiency"
    files = sorted(p for p in folder.glob("*") if p.suffix.lower() == ".upf" and p.is_file())
    if not (found := _read(tuple((path, path.stat().st_mtime_ns) for path in files))):
        raise MatformerError(f"{folder} has no potentials. Set MATFORMER_PSEUDO, or run: {INSTALL}")
    return found


@cache
def _read(files: tuple[tuple[Path, int], ...]) -> dict[int, Potential]:
    found: dict[int, Potential] = {}
    for path, _ in files:
        if (number := NUMBERS.get(re.split("[^A-Za-z]", path.name)[0].capitalize())) is None:
            continue
        if number in found:
            raise MatformerError(
                f"{found[number].path} and {path.name} are of one element. Keep one."
            )
        content = path.read_bytes()
        stated = re.search(rb'z_valence="\s*([\d.eE+]+)|([\d.]+)\s+Z valence', content)
        n_electrons = float(stated[1] or stated[2]) if stated else 10
        found[number] = Potential(path, xxhash.xxh3_64_hexdigest(content), n_electrons)
    return found
