"""A run as one HTML file that needs no network, made from the run's own Parquet."""

import logging
import re
from pathlib import Path

from flows.messages import cause_of
from matformer.errors import MatformerError
from matformer.files import write_whole
from storage.disk.reports import report_files
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

log = logging.getLogger(__name__)

_OWN_HEAD = re.compile(rb"(?s)default-src 'none'.*<title>Screening of .*, run \d{8}-\d{6}-")


def write_report(workspace: Workspace, run: Run, output: Path | None = None) -> Path:
    from flows.report.page import render

    path = output.expanduser().resolve() if output else report_files(workspace, run).page
    if path.exists() and not path.is_file():
        raise MatformerError(f"{path} is not a file. Name one, such as --output report.html.")
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if not _OWN_HEAD.search(file.read(8192)):
                raise MatformerError(f"{path} exists and is no report. Name another file.")
    page = render(workspace, run)
    with write_whole(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="backslashreplace")
    return path


def try_report(workspace: Workspace, run: Run) -> Path | None:
    """For a run that has just ended, whose results are worth more than their report."""
    try:
        return write_report(workspace, run)
    except Exception as error:
        log.warning(
            "The run is complete, but `matformer report %s` failed: %s",
            run.run_id,
            cause_of(error) or repr(error),
        )
        return None
