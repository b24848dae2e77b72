"""How a command runs its stages: in this process, with Prefect only where it holds the key."""

import os
from dataclasses import replace
from typing import Any, cast

from flows.runtime import session
from flows.runtime.plain import PLAIN_PIPELINE
from flows.stages import screening
from flows.stages.requests import ScreenRequest
from matformer.choices import AUTO
from storage.disk.runs import Run
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import fetch_source
from storage.jobs.progress import ProgressBar


def fetch_with_stored_key(workspace: Workspace, source: str) -> Snapshot:
    """Fetch a source, by the flow if the Materials Project's key may be in a Prefect Secret."""
    if source != "mp" or os.environ.get("MP_API_KEY") or not session.is_needed([source]):
        return fetch_source(workspace, source)
    session.start_session()
    from flows.fetch import fetch

    return fetch(source, str(workspace.root))


COMMAND_PIPELINE = replace(PLAIN_PIPELINE, fetch=fetch_with_stored_key)


def screened(options: dict[str, Any], prefect: bool) -> tuple[Workspace, Run]:
    """Run a screening, as a flow if that is asked for or needed."""
    folder = Workspace(options.get("workspace"))
    options = {"models": [AUTO], "hull": [], **options, "workspace": str(folder.root)}
    request = ScreenRequest(**options)
    sources = [*request.libraries, *request.hulls, *options.get("known", ())]
    if not (prefect or session.is_needed(sources)):
        return folder, screening.run_screening(request, PLAIN_PIPELINE).run
    screening.check_screening(request, PLAIN_PIPELINE)
    with ProgressBar("Starting Prefect"):
        session.start_session()
        from flows.screen import screen
    return folder, cast(Run, screen(**options))
