"""The `train` flow."""

import logging

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from flows.fetch import fetch_task
from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from flows.runtime.cluster import choose_executor
from flows.stages.train.classes import Task
from flows.stages.train.job import Training, TrainingOrder
from matformer.graph.graphs import GraphKind
from matformer.learning.presets import PresetName
from matformer.numerics.hardware import Device, choose_device
from storage.disk.registry import TrainingOutcome
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import describe_snapshot
from storage.jobs.executors import Executor

log = logging.getLogger("flows.train")  # a deployment loads this file under another name


@flow(name="train")
@to_run_log()
def train(
    source: str = "mp",
    target: str = "formation_energy",
    name: str | None = None,
    preset: PresetName = "default",
    epochs: int | None = None,
    split_column: str | None = None,
    init: str | None = None,
    device: Device = "auto",
    seed: int = 0,
    energy_scale: str | None = None,
    retrain_share: float | None = None,
    workspace: str | None = None,
    dask_scheduler: str | None = None,
    task: Task = "auto",
    unrelaxed: bool = False,
    graph: GraphKind = "radius",
    pattern: bool = True,
) -> TrainingOutcome:
    """Fetch a source, build its graphs, train a model, and put it in service if it is no worse.

    Args:
        source: A database's name, or a file, folder, glob or archive.
        target: The column of labels, or a property's name.
        name: Of the model; by default the property's and the source's, such as band-gap-mp.
        preset: default, compact or paper.
        epochs: By default, as the preset says for this many labels.
        split_column: Marks rows as train, val or test; by default the source's own, else a hash.
        init: A model to start from.
        device: auto takes a GPU if there is one; cuda fails without one.
        seed: Of the initial weights and the order of the batches.
        energy_scale: Names the method behind a local file's energies, for the model's card.
        retrain_share: Train only if this share of the labels changed, from the model in service.
        workspace: By default MATFORMER_WORKSPACE, else ./workspace.
        dask_scheduler: The address of a Dask scheduler, on which to build the graphs.
        task: auto takes booleans, 0 and 1, or words for classes, and other numbers for values.
        unrelaxed: Learn the labels from rebuilt and displaced cells, to score unrelaxed ones.
        graph: radius, or with the paper preset t-fully.
        pattern: Whether the graph has the six self-edges that fix the cell's shape.
    """
    order = TrainingOrder(
        target=target,
        name=name,
        preset=preset,
        epochs=epochs,
        split_column=split_column,
        init=init,
        device=device,
        seed=seed,
        energy_scale=energy_scale,
        retrain_share=retrain_share,
        task=task,
        unrelaxed=unrelaxed,
        graph=graph,
        pattern=pattern,
    )
    order.check()
    choose_device(device)
    folder = Workspace(workspace)
    with folder.in_use(), choose_executor(folder, dask_scheduler) as executor:
        snapshot = fetch_task(folder, source)
        log.info(describe_snapshot(snapshot))
        outcome = train_task(folder, snapshot, order, executor)
        log.info(outcome.message)
        lines = [describe_snapshot(snapshot), outcome.message]
        create_markdown_artifact(bullet_list(lines), key="training-summary")
        return outcome


@task(name="train-model", task_run_name="train {order.target}", cache_policy=NO_CACHE)
def train_task(
    workspace: Workspace, source: Snapshot, order: TrainingOrder, executor: Executor
) -> TrainingOutcome:
    return Training(workspace, source, order).run(executor)
