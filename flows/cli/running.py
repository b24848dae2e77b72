"""How a command runs its stages: in this process, with Prefect only where it holds the key."""

import os
from dataclasses import replace

from flows.runtime import session
from flows.runtime.plain import PLAIN_PIPELINE
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import fetch_source


def fetch_with_stored_key(workspace: Workspace, source: str) -> Snapshot:
    """Fetch a source, by the flow if the Materials Project's key may be in a Prefect Secret."""
    if source != "mp" or os.environ.get("MP_API_KEY") or not session.is_needed([source]):
        return fetch_source(workspace, source)
    session.start_session()
    from flows.fetch import fetch

    return fetch(source, str(workspace.root))


COMMAND_PIPELINE = replace(PLAIN_PIPELINE, fetch=fetch_with_stored_key)
