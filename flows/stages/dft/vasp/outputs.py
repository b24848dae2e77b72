"""One output file of VASP: its cells, and its corrected energy or why it has none."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from flows.stages.dft.candidate import StoredCell
from flows.stages.dft.vasp.settings import departures
from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.energies.corrections import corrected_energy, quietly, usual_entry
from matformer.energies.potentials import is_of_first_release
from matformer.errors import CrystalError
from storage.disk.records import Record
from storage.readers.archives import members_of
from storage.readers.formats import HEAD_BYTES, TEXT_KINDS, find_in_text, kind_of
from storage.readers.found import Found
from storage.readers.inputs import Input
from storage.readers.structures.text_formats import only_crystal
from storage.readers.text import excerpt

_HEADER_BYTES = 2**22  # the k-points come before the atoms, and may be many
_STARTED = re.compile(rb'<i name="(?:date|time)"[^>]*>([\d :]+)<')
_LEARNED = re.compile(rb'name="ML_(?:FF_)?LMLFF"[^>]*>\s*\.?[Tt]')
# With an energy as its criterion, VASP itself stops with up to these left, in eV/Å and eV/atom.
USUAL_FORCE, USUAL_CHANGE = 1.0, 0.02
# A row of `atomtypes`: the count, element, mass and valence. pymatgen does not keep the last.
_ATOM_TYPE = re.compile(rb"<c>\s*(\d+)\s*</c>(?:\s*<c>[^<]*</c>){2}\s*<c>\s*(\d+\.?\d*)\s*</c>")


class Status(StrEnum):
    FINISHED = "finished"
    NOT_STARTED = "not started"
    RUNNING = "still running"
    KILLED = "killed"
    UNCONVERGED = "unconverged"
    OFF_SCALE = "off the scale"
    UNREADABLE = "unreadable"


class Output(Record):
    status: Status
    message: str = ""
    started: str = ""  # a date and a time that sort as text
    is_static: bool = False
    initial: StoredCell | None = None
    final: StoredCell | None = None
    energy: float | None = None  # eV/atom, with the MP2020 corrections
    newer_potentials: list[str] = []  # noqa: RUF012  (pydantic copies it)
    lacks_lasph: bool = False


def read_vasprun(file: Input) -> Output:
    try:
        with file.as_file() as path:
            return _read(path, file.name.rpartition("/")[2])
    except CrystalError as error:
        return Output(status=Status.UNREADABLE, message=f"{file.plain_name}: {error}")


def read_geometry(file: Input) -> Output:
    """Of a file that gives a cell and no energy, such as OUTCAR."""
    message = "there is no vasprun.xml, which the energy is read from. Copy it too."
    return Output(status=Status.UNREADABLE, message=message, final=last_cell(file))


def last_cell(file: Input) -> StoredCell | None:
    with suppress(CrystalError, ValueError):
        kind = kind_of(file, file.start(HEAD_BYTES))
        if kind == "tar":  # as `tar czf OUTCAR.gz OUTCAR` makes
            for member in members_of(file, kind, file.limit()):
                with member.load(member.path) as inner:
                    return last_cell(inner)
        crystal = only_crystal(list(islice(_crystals_in(file, kind), 2)))
        if not find_faults(Crystals.stack([crystal])):
            return StoredCell.of(crystal)
    return None


def _crystals_in(file: Input, kind: str) -> Iterable[Found]:
    return find_in_text(kind, file.text()) if kind in TEXT_KINDS else ()


def _read(path: Path, name: str) -> Output:
    with path.open("rb") as stream:
        head = stream.read(_HEADER_BYTES).partition(b"</atominfo>")[0]
        stream.seek(max(0, path.stat().st_size - 1024))
        has_ended = b"</modeling>" in stream.read()
    if head.strip() and not head.lstrip().startswith((b"<?xml", b"<modeling")):
        return Output(status=Status.UNREADABLE, message=f"{name} is not VASP's XML. Copy it again.")
    started = b" ".join(part.strip() for part in _STARTED.findall(head)[:2]).decode()
    if _LEARNED.search(head):
        message = "a machine-learned force field (ML_LMLFF) gave energies in place of DFT."
        cell = last_cell(Input("vasprun.xml", path))
        return Output(status=Status.OFF_SCALE, message=message, started=started, final=cell)
    if not has_ended:
        cell = last_cell(Input("vasprun.xml", path))
        message = f"{name} ends in the middle."
        return Output(status=Status.KILLED, message=message, started=started, final=cell)
    kinds = _ATOM_TYPE.findall(head.partition(b'"atomtypes"')[2])
    try:
        with quietly():
            output = _judged(path, sum(int(count) * float(valence) for count, valence in kinds))
    except Exception as error:  # a damaged file fails anywhere in pymatgen's parser
        message = f"{name} cannot be parsed ({type(error).__name__}: {excerpt(error, 90)})."
        output = Output(status=Status.UNREADABLE, message=message)
    return output.model_copy(update={"started": started})


def _judged(path: Path, n_neutral: float) -> Output:
    from pymatgen.io.vasp.outputs import Vasprun

    run = Vasprun(path, parse_dos=False, parse_eigen=False, parse_potcar_file=False)
    structure, energy = run.final_structure, float(run.final_energy)
    first, last = map(crystal_from_structure, (run.initial_structure, structure))
    output = Output(
        status=Status.FINISHED,
        is_static=run.parameters.get("NSW", 0) <= 0,
        initial=StoredCell.of(first),
        final=StoredCell.of(last),
    )
    causes = list(departures(run, n_neutral))
    status = Status.OFF_SCALE if causes else Status.FINISHED
    if not run.converged_electronic or not math.isfinite(energy):
        status = Status.UNCONVERGED
        causes.insert(0, f"the electrons did not converge in {run.parameters['NELM']} steps")
    elif not run.converged_ionic:
        status = Status.UNCONVERGED
        causes.insert(0, f"the ions did not converge in {len(run.ionic_steps)} steps")
    elif energy > 0:
        status = Status.UNCONVERGED
        causes.insert(0, f"no crystal has a total energy of {energy / len(structure):+.3g} eV/atom")
    elif not causes and (cause := _why_stopped(run)):
        status, causes = Status.UNCONVERGED, [cause]
    if fault := find_faults(Crystals.stack([last])).get(0):
        status, output.final = Status.UNCONVERGED, None
        causes.insert(0, f"the last cell is not a crystal: {fault.message.rstrip('.')}")
    if causes:
        return output.model_copy(update={"status": status, "message": f"{'; '.join(causes)}."})
    stored = {"energy": energy, "parameters": usual_entry(structure).parameters}
    corrected = corrected_energy(structure, stored)
    if corrected is None:
        raise ValueError("the MP2020 corrections do not apply")
    output.energy = corrected / len(structure)
    output.newer_potentials = [t for t in run.potcar_symbols if not is_of_first_release(t)]
    output.lacks_lasph = {**run.parameters, **run.incar}.get("LASPH") is False
    return output


def _why_stopped(run: Any) -> str | None:
    """A relaxation that STOPCAR or an error ends leaves a whole file."""
    settings, steps = {**run.parameters, **run.incar}, run.ionic_steps
    if settings.get("NSW", 0) <= 0 or settings.get("IBRION", 2) not in (1, 2, 3):
        return None
    limit, ended = settings.get("EDIFFG", 0), f"it ended after {len(steps)} steps"
    forces = np.array(steps[-1].get("forces", [[0.0] * 3]), float)
    if (free := run.initial_structure.site_properties.get("selective_dynamics")) is not None:
        forces *= np.all(free, axis=1, keepdims=True)
    force = np.linalg.norm(forces, axis=1).max() * (settings.get("ISIF", 2) not in (5, 6, 7))
    if force > (-1.5 * limit if limit < 0 else USUAL_FORCE):
        return f"{ended} with forces of {force:.2g} eV/Å, where EDIFFG is {limit:g}"
    change = abs(steps[-1]["e_fr_energy"] - steps[-2:][0]["e_fr_energy"])
    if limit > 0 and change > max(limit, USUAL_CHANGE * len(run.final_structure)):
        return f"{ended}, the last of {change:.2g} eV, where EDIFFG is {limit:g}"
    return None
