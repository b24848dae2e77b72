"""A run as one HTML file that needs no network, made from the run's own Parquet."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from flows.messages import cause_of
from matformer.errors import MatformerError
from matformer.files import write_whole
from storage.disk.ownership import RUN
from storage.disk.reports import chosen_page, report_files
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

log = logging.getLogger(__name__)

_OWN_HEAD = re.compile(
    rb"(?s)default-src 'none'.*<title>(Screening of|Chosen from) .*, run \d{8}-\d{6}-"
)


def write_report(
    workspace: Workspace, run: Run, output: Path | None = None, only: str | Sequence[str] = ()
) -> Path:
    """Write the run's page, or with `only` a page for the crystals of those ids or formulas."""
    from flows.report.page import render

    names = [only] if isinstance(only, str) else list(only)
    usual = chosen_page(workspace, run, names) if names else report_files(workspace, run).page
    path = output.expanduser().resolve() if output else usual
    if names and path.parent == usual.parent.resolve() and RUN.fullmatch(path.stem):
        raise MatformerError(f"{path} is the place of a run's full report. Name another file.")
    _check_replaceable(path, is_chosen=bool(names))
    page = render(workspace, run, names)
    with write_whole(path) as partial:
        # As bytes, since the script's hash would not survive Windows's line endings.
        partial.write_bytes(page.encode("utf-8", "backslashreplace"))
    return path


def _check_replaceable(path: Path, *, is_chosen: bool) -> None:
    """Refuse a file that exists, unless it is empty or a page of the same kind."""
    if path.exists() and not path.is_file():
        raise MatformerError(f"{path} is not a file. Name one, such as --output report.html.")
    if not path.exists() or not path.stat().st_size:
        return
    with path.open("rb") as file:
        own = _OWN_HEAD.search(file.read(8192))
    if not own:
        raise MatformerError(f"{path} exists and is no report. Name another file.")
    if (own[1] == b"Chosen from") != is_chosen:
        kind = "a run's full report" if is_chosen else "a page of chosen crystals"
        raise MatformerError(f"{path} is {kind}. Name another file.")


def try_report(workspace: Workspace, run: Run) -> Path | None:
    """Write the report of a run that has just ended, and only warn if that fails."""
    try:
        return write_report(workspace, run)
    except Exception as error:
        log.warning(
            "The run is complete, but `matformer report %s` failed: %s",
            run.run_id,
            cause_of(error) or repr(error),
        )
        return None
