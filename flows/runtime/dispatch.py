"""Sending training to another deployment's workers, and waiting for it."""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import WorkerStatus
from prefect.deployments import run_deployment
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelling

from matformer.errors import MatformerError

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LOOKS = 2


def run_side_by_side(deployment: str, runs: Mapping[str, Mapping[str, Any]]) -> None:
    """One run for each set of parameters, by its name. All are waited for, even if one fails."""
    pending: dict[UUID, str] = {}
    failures = []
    with get_client(sync_client=True) as client:
        pool = _pool_of(client, deployment)
        _require_worker(client, pool, deployment)
        try:
            for name, parameters in runs.items():
                child: Any = run_deployment(
                    deployment, parameters=dict(parameters), flow_run_name=name, timeout=0
                )
                pending[child.id] = name
            log.info("Sent %s to the pool '%s'.", ", ".join(runs), pool)
            while pending:
                time.sleep(SECONDS_BETWEEN_LOOKS)
                for child_id in list(pending):
                    state = client.read_flow_run(child_id).state
                    if state and state.is_final():
                        name = pending.pop(child_id)
                        if not state.is_completed():
                            failures.append(f"{name} ended as {state.name}: {state.message}")
                if pending:
                    _require_worker(client, pool, deployment)
        finally:
            for child_id in pending:
                with suppress(httpx.HTTPError, ObjectNotFound):
                    client.set_flow_run_state(child_id, Cancelling(message="Its parent ended."))
    if failures:
        raise MatformerError(f"Training on {deployment} failed. {' '.join(failures)}")


def _pool_of(client: SyncPrefectClient, deployment: str) -> str:
    try:
        pool = client.read_deployment_by_name(deployment).work_pool_name
    except (ObjectNotFound, ValueError):
        pool = None
    if not pool:
        raise MatformerError(
            f"There is no deployment '{deployment}' on a work pool. "
            "Run `prefect deploy --all`, and name it as train/gpu."
        )
    return pool


def _require_worker(client: SyncPrefectClient, pool: str, deployment: str) -> None:
    if client.read_work_pool(pool).is_paused:
        raise MatformerError(f"The pool '{pool}' is paused: `prefect work-pool resume {pool}`.")
    workers = client.read_workers_for_work_pool(pool)
    if not any(worker.status == WorkerStatus.ONLINE for worker in workers):
        raise MatformerError(
            f"No worker is online in the pool '{pool}', which runs {deployment}. "
            f"Start one with `prefect worker start --pool {pool} --limit 1`."
        )
