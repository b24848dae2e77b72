"""The tasks and steps from which programs of earlier releases built flows of their own."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from flows.compat.pending_runs import rank_library
from flows.compat.steps import Steps
from flows.screen import SCREENING_PIPELINE
from flows.train import FLOW_PIPELINE

TRAINING_STEPS = Steps.like(FLOW_PIPELINE)

draft_task = task(name="rank", cache_policy=NO_CACHE)(TRAINING_STEPS.rank)
relax_task = task(name="relax", cache_policy=NO_CACHE)(TRAINING_STEPS.relax)
check_task = task(name="check", cache_policy=NO_CACHE)(TRAINING_STEPS.check)
calculate_task = task(name="calculate", cache_policy=NO_CACHE)(TRAINING_STEPS.calculate)
rank_task = task(name="rank", cache_policy=NO_CACHE)(rank_library)

SCREENING_STEPS = Steps.like(
    SCREENING_PIPELINE,
    rank=draft_task,
    relax=relax_task,
    check=check_task,
    calculate=calculate_task,
)
