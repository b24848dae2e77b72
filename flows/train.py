"""The `train` flow: the training sequence, with its steps as tasks."""

import logging
from dataclasses import replace

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from flows.fetch import fetch_task
from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from flows.runtime.plain import PLAIN_STEPS
from flows.stages.options import spelled_out
from flows.stages.requests import TrainRequest
from flows.stages.training import run_training
from storage.disk.registry import TrainingOutcome

log = logging.getLogger("flows.train")  # a deployment loads this file under another name

train_task = task(name="train-model", task_run_name="train {order.target}", cache_policy=NO_CACHE)(
    PLAIN_STEPS.train
)

TRAINING_STEPS = replace(PLAIN_STEPS, fetch=fetch_task, train=train_task)


@flow(name="train")
@to_run_log()
@spelled_out(TrainRequest)
def train(request: TrainRequest) -> TrainingOutcome:
    """Fetch a source, build its graphs, train a model, and put it in service if it is no worse."""
    outcome, summary = run_training(request, TRAINING_STEPS)
    create_markdown_artifact(bullet_list(summary), key="training-summary")
    return outcome
