"""Where pw.x and its potentials are. Both come from the environment, and never from a request."""

import os
import re
import shlex
import shutil
import sys
from functools import cache
from pathlib import Path

from matformer.crystal.elements import NUMBERS
from matformer.errors import MatformerError
from matformer.espresso.potentials import Potential, read_potential, read_tables

# conda-forge has no build for Apple silicon, where the Intel one needs Rosetta.
_PLATFORM = " --platform osx-64" if sys.platform == "darwin" else ""
_PREFIX = shlex.quote(str(Path(sys.prefix, "qe")))
INSTALL = f"micromamba create -y -p {_PREFIX}{_PLATFORM} -c conda-forge qe sssp"
_LAUNCHERS = ("mpirun", "mpiexec", "srun", "ibrun", "aprun", "jsrun", "mpprun", "orterun", "flux")
_Stamped = tuple[tuple[Path, int], ...]  # files, each with the time of its last change


class NoPotentials(MatformerError):
    """There are none to be found, as opposed to unusable ones."""


def find_command() -> list[str]:
    """MATFORMER_PW, else pw.x on the path, else the one that `INSTALL` makes."""
    places = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.prefix, "qe", "bin"))])
    try:
        words = shlex.split(os.environ.get("MATFORMER_PW", "")) or ["pw.x"]
    except ValueError as error:
        raise MatformerError(f"MATFORMER_PW is not a valid command: {error}.") from None
    for at, word in enumerate(words):
        if at == 0 or Path(word).name == "pw.x":
            if not (found := shutil.which(Path(word).expanduser(), path=places)):
                raise MatformerError(f"{word} is not there. Set MATFORMER_PW, or run: {INSTALL}")
            words[at] = str(Path(found).absolute())
    return words


def is_parallel() -> bool:
    """Whether the command may spread a calculation over cores itself, as a site's script may."""
    names = [Path(word).name for word in find_command()]
    is_wrapped = not any(name.startswith("pw") and name.endswith(".x") for name in names)
    return is_wrapped or any(name.startswith(_LAUNCHERS) for name in names)


def find_potentials() -> dict[int, Potential]:
    """By atomic number: those in MATFORMER_PSEUDO, else the SSSP set that lies beside pw.x."""
    if given := os.environ.get("MATFORMER_PSEUDO"):
        folder = Path(given).expanduser().absolute()
    else:
        command = find_command()
        program = next((word for word in command if Path(word).name == "pw.x"), command[0])
        folder = Path(program).resolve().parents[1] / "share" / "sssp" / "efficiency"
    if not (found := _read(_stamped(folder, ".upf"), _stamped(folder, ".json"))):
        raise NoPotentials(f"{folder} has no potentials. Set MATFORMER_PSEUDO, or run: {INSTALL}")
    return found


def potentials_if_any() -> dict[int, Potential]:
    """As `find_potentials`, but empty on a machine that has none and only writes inputs."""
    if os.environ.get("MATFORMER_PSEUDO"):
        return find_potentials()
    try:
        find_command()
    except MatformerError:
        return {}
    try:
        return find_potentials()
    except NoPotentials:
        return {}


def _stamped(folder: Path, suffix: str) -> _Stamped:
    paths = sorted(p for p in folder.glob("[!.]*") if p.suffix.lower() == suffix and p.is_file())
    return tuple((path, path.stat().st_mtime_ns) for path in paths)


@cache
def _read(files: _Stamped, tables: _Stamped) -> dict[int, Potential]:
    found: dict[int, Potential] = {}
    table = read_tables(path for path, _ in tables)
    for path, _ in files:
        if (number := NUMBERS.get(re.split("[^A-Za-z]", path.name)[0].capitalize())) is None:
            continue
        if number in found:
            raise MatformerError(
                f"{found[number].path} and {path.name} are for the same element. Keep one."
            )
        found[number] = read_potential(path, number, table)
    return found
