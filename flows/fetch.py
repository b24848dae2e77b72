"""The `fetch` flow, and the fetching step that the other flows share."""

import logging
import os
from typing import Any

from prefect import State, flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.blocks.system import Secret
from prefect.cache_policies import NO_CACHE
from prefect.runtime import deployment

from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import describe_snapshot, fetch_source
from storage.remote import TransientError

log = logging.getLogger("flows.fetch")  # a deployment loads this file under another name

KEY_BLOCK = "mp-api-key"


@flow(name="fetch")
@to_run_log()
def fetch(source: str = "mp", workspace: str | None = None) -> Snapshot:
    """Bring a source's structures into the workspace, unless it is unchanged.

    Args:
        source: A database's name, or a file, folder, glob or archive.
        workspace: By default MATFORMER_WORKSPACE, else ./workspace.
    """
    snapshot = fetch_task(Workspace(workspace), source)
    lines = [describe_snapshot(snapshot), f"Version: {snapshot.origin.version}"]
    log.info(lines[0])
    create_markdown_artifact(bullet_list(lines), key="fetch-summary")
    return snapshot


def _worth_retrying(_task: Any, _run: Any, state: State) -> bool:
    """Each request has been retried already. A deployment, which nobody watches, tries on."""
    return isinstance(state.data, TransientError) and deployment.id is not None


@task(
    name="fetch-source",
    cache_policy=NO_CACHE,
    retries=2,
    retry_delay_seconds=[10, 60],
    retry_condition_fn=_worth_retrying,
)
def fetch_task(workspace: Workspace, source: str) -> Snapshot:
    return fetch_source(workspace, source, _stored_key() if source == "mp" else None)


def _stored_key() -> str | None:
    """The key is read here and not passed in, since Prefect stores parameters."""
    if os.environ.get("MP_API_KEY"):
        return None
    try:
        secret: Any = Secret.load(KEY_BLOCK)
    except ValueError:
        return None
    return str(secret.get())
