"""The `train` flow: the training sequence, with its steps as tasks."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from flows.fetch import fetch_task
from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from flows.runtime.plain import PLAIN_PIPELINE
from flows.stages.options import spelled_out
from flows.stages.requests import TrainRequest
from flows.stages.training import run_training
from storage.disk.registry import TrainingOutcome

log = logging.getLogger("flows.train")  # a deployment loads this file under another name

T = TypeVar("T")

train_task = task(name="train-model", task_run_name="train {order.target}", cache_policy=NO_CACHE)(
    PLAIN_PIPELINE.train
)


def run_as_task(name: str, work: Callable[[], T]) -> T:
    """Run a step as a task. Its inputs are not parameters, which Prefect would walk through."""

    def step() -> T:
        return work()

    return task(name=name, cache_policy=NO_CACHE)(step)()


FLOW_PIPELINE = replace(PLAIN_PIPELINE, fetch=fetch_task, train=train_task, task=run_as_task)


@flow(name="train")
@to_run_log()
@spelled_out(TrainRequest)
def train(request: TrainRequest) -> TrainingOutcome:
    """Fetch a source, build its graphs, train a model, and make it current if it is no worse."""
    outcome, summary = run_training(request, FLOW_PIPELINE)
    create_markdown_artifact(bullet_list(summary), key="training-summary")
    return outcome
