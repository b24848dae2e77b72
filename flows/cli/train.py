from typing import Annotated

from flows.cli.options import (
    DeviceOption,
    OrderingsOption,
    PrefectOption,
    SchedulerOption,
    Source,
    SplitColumnOption,
    WorkspaceOption,
    given,
    train_option,
)
from flows.cli.output import print_rows
from flows.stages.requests import TrainRequest
from matformer.choices import GraphKind, PresetName, Task


def train(
    source: Source,
    target: Annotated[str, train_option("target", "COLUMN")],
    name: Annotated[str | None, train_option("name")] = None,
    preset: Annotated[PresetName, train_option("preset")] = TrainRequest.preset,
    epochs: Annotated[int | None, train_option("epochs", "N", min=1)] = None,
    split_column: SplitColumnOption = None,
    init: Annotated[str | None, train_option("init", "MODEL")] = None,
    task: Annotated[Task, train_option("task")] = TrainRequest.task,
    unrelaxed: Annotated[bool, train_option("unrelaxed", None, "--unrelaxed")] = False,
    graph: Annotated[GraphKind, train_option("graph")] = TrainRequest.graph,
    pattern: Annotated[bool, train_option("pattern")] = TrainRequest.pattern,
    device: DeviceOption = TrainRequest.device,
    seed: Annotated[int, train_option("seed", "N", min=0)] = TrainRequest.seed,
    energy_scale: Annotated[str | None, train_option("energy_scale")] = None,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
    prefect: PrefectOption = False,
    orderings: OrderingsOption = None,
    devices: Annotated[int | None, train_option("devices", "N", min=1)] = None,
) -> None:
    """Train a model, and put it in service if it is no worse."""
    from flows.runtime import session
    from flows.runtime.plain import PLAIN_STEPS
    from flows.stages.training import check_training, run_training
    from matformer.learning.torchrun import is_follower
    from storage.disk.registry import version_folder
    from storage.disk.workspace import Workspace

    folder = Workspace(workspace)
    options = given(
        source=source,
        target=target,
        name=name,
        preset=preset,
        epochs=epochs,
        split_column=split_column,
        init=init,
        device=device,
        seed=seed,
        energy_scale=energy_scale,
        task=task,
        unrelaxed=unrelaxed,
        graph=graph,
        pattern=pattern,
        dask_scheduler=dask_scheduler,
        workspace=str(folder.root),
        orderings=orderings,
        devices=devices,
    )
    request = TrainRequest(**options)
    if is_follower():  # under torchrun, the first process records the run and prints its result
        run_training(request, PLAIN_STEPS)
        return
    if prefect or session.is_needed([source]):
        check_training(request, PLAIN_STEPS)
        session.start_session()
        from flows.train import train as train_flow

        outcome = train_flow(**options)
    else:
        outcome = run_training(request, PLAIN_STEPS).outcome
    assert outcome.trained
    row = [outcome.name, outcome.trained, outcome.status, version_folder(folder, outcome.trained)]
    print_rows(["name", "model_id", "status", "folder"], [row])
