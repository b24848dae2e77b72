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
from flows.stages.rank.run import rank_library
from flows.stages.requests import ScreenRequest
from flows.stages.screening import run_screening
from flows.train import TRAINING_STEPS
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

log = logging.getLogger("flows.screen")  # a deployment loads this file under another name

generate_task = task(name="generate", cache_policy=NO_CACHE)(TRAINING_STEPS.generate)
score_task = task(name="score", cache_policy=NO_CACHE)(TRAINING_STEPS.score)
draft_task = task(name="rank", cache_policy=NO_CACHE)(TRAINING_STEPS.rank)
relax_task = task(name="relax", cache_policy=NO_CACHE)(TRAINING_STEPS.relax)
check_task = task(name="check", cache_policy=NO_CACHE)(TRAINING_STEPS.check)
calculate_task = task(name="calculate", cache_policy=NO_CACHE)(TRAINING_STEPS.calculate)
rank_task = task(name="rank", cache_policy=NO_CACHE)(rank_library)  # for flows of your own
publish_task = task(name="publish", cache_policy=NO_CACHE)(TRAINING_STEPS.publish)

SCREENING_STEPS = replace(
    TRAINING_STEPS,
    generate=generate_task,
    score=score_task,
    rank=draft_task,
    relax=relax_task,
    check=check_task,
    calculate=calculate_task,
    publish=publish_task,
    send_training=run_side_by_side,
)


@flow(name="screen")
@to_run_log()
@spelled_out(ScreenRequest)
def screen(request: ScreenRequest) -> Run:
    """Fetch, train a model for each property if that is due, score, rank, refine and publish."""
    run, summary, _ = run_screening(request, SCREENING_STEPS)
    markdown = screening_markdown(Workspace(request.workspace), run, summary)
    create_markdown_artifact(markdown, key="screening-summary")
    return run
