"""Where a run's report lies: outside the run's folder, which never changes."""

import hashlib
import json
from collections.abc import Iterable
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


def chosen_page(workspace: Workspace, run: Run, names: Iterable[str]) -> Path:
    """The page for the crystals of these ids or formulas. Each choice has a file of its own."""
    digest = hashlib.sha256(json.dumps(sorted(set(names))).encode()).hexdigest()[:8]
    return report_files(workspace, run).page.with_name(f"{run.run_id}-only-{digest}.html")
