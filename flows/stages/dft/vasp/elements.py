"""The elements' energies, against which a total energy becomes one of formation."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from flows.stages.dft.vasp.calculations import Calculation
from flows.stages.dft.vasp.folders import is_archive
from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.errors import CrystalError, MatformerError
from matformer.properties import MP_GGA
from storage.disk.records import Record
from storage.disk.workspace import Workspace
from storage.intake.sources import declared_scale
from storage.readers.columns import simple_name
from storage.readers.inputs import Input
from storage.readers.tabular.plain_tables import number_of, read_plain_table
from storage.remote.mp_snapshot import ELEMENTS, element_references

ENERGY = "energy_per_atom"
DEEPEST = -20  # eV/atom; no element's is lower with VASP's potentials
_NAMES = ("element", "symbol", "formula")

Energies = dict[str, float]  # eV/atom, by symbol


class _Downloaded(Record):
    energies: Energies


def check_elements(source: str) -> None:
    if source == MP_GGA:
        return
    if not (path := Path(source).expanduser()).exists() or not source:
        raise MatformerError(
            f"--elements {source}: no such file or folder. Give {MP_GGA}, a table or calculations."
        )
    if _is_table(path):
        _from_table(path)


def element_energies(
    workspace: Workspace, sources: Sequence[str], read: Callable[[Path], list[Calculation]]
) -> Energies:
    """Each element's from the first source that has it."""
    energies: Energies = {}
    for source in sources:
        path = Path(source).expanduser()
        if source == MP_GGA:
            found = _from_snapshot(workspace)
        else:
            found = _from_table(path) if _is_table(path) else _from_calculations(path, read(path))
        energies = found | energies
    return energies


def _is_table(path: Path) -> bool:
    return path.is_file() and not is_archive(path.name) and "vasprun" not in path.name


def _from_snapshot(workspace: Workspace) -> Energies:
    """They are kept, since the source's downloads are deleted once it is read."""
    path = workspace.calculations / f"elements-{ELEMENTS.md5}.json"
    if not (kept := _Downloaded.read_if_whole(path)):
        try:
            kept = _Downloaded(energies=element_references(workspace.downloads / MP_GGA))
        except MatformerError as error:
            raise MatformerError(
                f"{error} With no network, give the elements' energies with --elements."
            ) from None
        kept.write(path)
    return kept.energies


def _from_calculations(path: Path, calculations: list[Calculation]) -> Energies:
    outcomes = (each.outcome for each in calculations)
    energies = _lowest(
        (SYMBOLS[each.final.atomic[0]], each.energy)
        for each in outcomes
        if each.final and each.energy is not None and len(each.final.composition) == 1
    )
    if not energies:
        raise MatformerError(
            f"--elements {path} holds no finished calculation of an element on the scale "
            f"'{MP_GGA}'. Collect that folder to see why."
        )
    return energies


def _from_table(path: Path) -> Energies:
    if (scale := declared_scale(str(path))) not in (None, MP_GGA):
        raise MatformerError(f"--elements {path} is on the energy scale '{scale}', not '{MP_GGA}'.")
    try:
        table = read_plain_table(Input(path.name, path, is_named=True), _is_energy)
    except CrystalError as error:
        raise MatformerError(f"--elements {path} is not a table: {error.message}") from None
    columns = {ENERGY if _is_energy(n) else simple_name(n): cells for n, cells in table.items()}
    name = next((name for name in _NAMES if name in columns), None)
    if name is None or ENERGY not in columns:
        raise MatformerError(f"--elements {path} needs the columns `element` and `{ENERGY}`.")
    rows = zip(map(_element, columns[name]), columns[ENERGY], strict=True)
    energies = _lowest(
        (e, _energy(path, e, value)) for e, value in rows if e and value not in (None, "")
    )
    if not energies:
        raise MatformerError(f"--elements {path} gives no element an energy.")
    return energies


def _is_energy(name: str) -> bool:
    return simple_name(name.partition("(")[0]) == ENERGY


def _element(cell: object) -> str | None:
    """Of `O` or `O2`; None for a compound."""
    symbol = str(cell).strip().rstrip("0123456789")
    return symbol if symbol in NUMBERS else None


def _energy(path: Path, element: str, cell: str | float) -> float:
    if (energy := number_of(cell)) is None or not DEEPEST < energy < 0:
        raise MatformerError(
            f"--elements {path} gives {element} '{cell}'. Give VASP's total energy in eV/atom, "
            f"which lies between {DEEPEST} and 0."
        )
    return energy


def _lowest(pairs: Iterable[tuple[str, float]]) -> Energies:
    return dict(sorted(pairs, key=lambda pair: -pair[1]))
