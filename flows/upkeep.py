"""Keeping a source's models in service from a flow of your own, as the `screen` flow does."""

from collections.abc import Sequence

from flows.runtime.dispatch import run_side_by_side
from flows.stages.train.job import Training
from flows.stages.train.upkeep import DEFAULT_PROPERTIES, default_targets, keep_in_service, log
from flows.train import train_task
from storage.disk.registry import TrainingOutcome
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor

__all__ = ["DEFAULT_PROPERTIES", "default_targets", "log", "update_models"]


def update_models(
    workspace: Workspace, trainings: Sequence[Training], executor: Executor, deployment: str | None
) -> list[TrainingOutcome]:
    """Train what is due, as tasks here or on `deployment`."""
    return keep_in_service(workspace, trainings, executor, train_task, deployment, run_side_by_side)
