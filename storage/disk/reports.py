"""Where a run's report lies: outside the run's folder, which never changes."""

from pathlib import Path
from typing import NamedTuple

from storage.disk.runs import Run
from storage.disk.workspace import Workspace


class ReportFiles(NamedTuple):
    page: Path
    phases: Path  # of its hull plots, kept because the hull's sources may change or go


def report_files(workspace: Workspace, run: Run) -> ReportFiles:
    folder = workspace.root / "reports"
    return ReportFiles(folder / f"{run.run_id}.html", folder / f"{run.run_id}.phases.json")
