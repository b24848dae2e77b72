"""From folders to calculations: one for each crystal, however many steps and folders it took."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flows.stages.dft.candidate import Candidate, StoredCell
from flows.stages.dft.vasp.folders import Folder
from flows.stages.dft.vasp.outputs import Output, Status

log = logging.getLogger(__name__)

SAME_CELL = 1e-4  # Å, and fractions of the cell: a step starts from the printed end of the last
_OTHER_METHOD = re.compile("another functional|no relaxation|spin-orbit")
_SECOND_FOLDER = re.compile(r"(?i)relax[_-]?2")
_STEP_FOLDER = re.compile(r"(?i)relax[_-]?\d*|static")


@dataclass
class Calculation:
    path: str
    candidate: Candidate | None = None
    folders: list[Folder] = field(default_factory=list)  # those with outputs, as they ran
    awaits_step: bool = False  # the folder of its second relaxation has inputs alone

    @property
    def steps(self) -> list[Output]:
        return [step for folder in self.folders for step in folder.steps]

    @property
    def outcome(self) -> Output:
        """The last step, but for one that goes on to another method, such as a band structure."""
        steps = self.steps
        if not steps:
            return Output(status=Status.NOT_STARTED, message="there is no output yet.")
        usable = [step for step in steps if not _goes_on(step)]
        if not usable or usable[-1].status != Status.FINISHED:
            return steps[-1]
        if self.awaits_step or self.folders[-1].awaits_second:
            message = "the second relaxation failed or has not begun: it has no vasprun.xml."
            return Output(status=Status.KILLED, message=message, final=usable[-1].final)
        # A static run does not mend the relaxation before it.
        moved = next((step for step in reversed(usable) if not step.is_static), usable[-1])
        return moved if moved.status in (Status.UNCONVERGED, Status.KILLED) else usable[-1]

    @property
    def guess(self) -> StoredCell | None:
        if self.candidate:
            return self.candidate.guess
        cells = [*(f.original for f in self.folders[:1]), *(step.initial for step in self.steps)]
        final = self.outcome.final
        return next((c for c in cells if c and final and c.composition == final.composition), None)


def _goes_on(step: Output) -> bool:
    is_other = step.is_static or _OTHER_METHOD.search(step.message)
    return step.status == Status.OFF_SCALE and bool(is_other)


def calculations_of(folders: Iterable[Folder]) -> list[Calculation]:
    """Folders belong together under one record, as `relax1` and `relax2`, or by their cells."""
    listed = list(folders)
    records = {folder.path: folder.candidate for folder in listed if folder.candidate}
    found = {path: Calculation(path, candidate) for path, candidate in records.items()}
    for folder in sorted(listed, key=_order):
        path = Path(folder.path)
        home = next((str(p) for p in (path, *path.parents) if str(p) in records), None)
        if home and not _is_of(folder, records[home].guess):
            log.warning("%s holds other atoms than the candidate %s.", path, records[home].id)
            home = None
            if folder.path in records:
                found[folder.path].candidate = None
        if not home and _STEP_FOLDER.fullmatch(path.name):
            others = found[str(path.parent)].steps if str(path.parent) in found else []
            if all(_is_of(folder, step.final) for step in others if step.final):
                home = str(path.parent)
        home = home or folder.path
        calculation = found.setdefault(home, Calculation(home))
        calculation.folders += [folder] * bool(folder.outputs)
        calculation.awaits_step |= bool(_SECOND_FOLDER.fullmatch(path.name) and not folder.outputs)
    return sorted(_chained(found.values()), key=lambda calculation: calculation.path)


def _order(folder: Folder) -> tuple[str, bool, list[str]]:
    last = folder.steps[-1] if folder.outputs else None
    path = [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", folder.path)]
    # An output that is too short to tell its time has only just begun.
    return (last.started or "~", last.is_static, path) if last else ("~", False, path)


def _is_of(folder: Folder, crystal: StoredCell) -> bool:
    cells = (step.final for step in folder.steps if step.final)
    return all(cell.composition == crystal.composition for cell in cells)


def _chained(calculations: Iterable[Calculation]) -> list[Calculation]:
    """atomate2 runs each step in a folder of its own, from the cell with which the last ended."""
    listed = list(calculations)
    jobs = [each for each in listed if not each.candidate and _is_job(each)]
    chains: dict[tuple[int, ...], list[Calculation]] = defaultdict(list)
    merged = set()
    for job in sorted(jobs, key=lambda each: _order(each.folders[0])):
        start = job.folders[0].original or job.steps[0].initial
        alike = chains[tuple(start.atomic)] if start else []
        if before := next((c for c in alike if _is_same(c.steps[-1].final, start)), None):
            before.folders += job.folders
            merged.add(job.path)
        else:
            alike.append(job)
    return [each for each in listed if each.path not in merged]


def _is_job(calculation: Calculation) -> bool:
    return any(folder.is_of_workflow for folder in calculation.folders)


def _is_same(a: StoredCell | None, b: StoredCell | None) -> bool:
    if not (a and b and a.atomic == b.atomic):
        return False
    shifts = np.subtract(a.fractions, b.fractions)
    gaps = np.concatenate([shifts - shifts.round(), np.subtract(a.vectors, b.vectors)])
    return bool(np.abs(gaps).max() < SAME_CELL)
