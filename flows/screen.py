"""The `screen` flow: the screening sequence, with its steps as tasks."""

import logging
from dataclasses import replace

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from flows.messages import to_run_log
from flows.runtime.artifacts import screening_markdown
from flows.runtime.dispatch import run_side_by_side
from flows.stages.options import spelled_out
from flows.stages.requests import ScreenRequest
from flows.stages.screening import run_screening
from flows.train import FLOW_PIPELINE
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

log = logging.getLogger("flows.screen")  # a deployment loads this file under another name

generate_task = task(name="generate", cache_policy=NO_CACHE)(FLOW_PIPELINE.generate)
score_task = task(name="score", cache_policy=NO_CACHE)(FLOW_PIPELINE.score)
publish_task = task(name="publish", cache_policy=NO_CACHE)(FLOW_PIPELINE.publish)

SCREENING_PIPELINE = replace(
    FLOW_PIPELINE,
    generate=generate_task,
    score=score_task,
    publish=publish_task,
    send_training=run_side_by_side,
)


@flow(name="screen")
@to_run_log()
@spelled_out(ScreenRequest)
def screen(request: ScreenRequest) -> Run:
    """Fetch, train a model for each property if that is due, score, rank, refine and publish."""
    run, summary, _ = run_screening(request, SCREENING_PIPELINE)
    markdown = screening_markdown(Workspace(request.workspace), run, summary)
    create_markdown_artifact(markdown, key="screening-summary")
    return run
