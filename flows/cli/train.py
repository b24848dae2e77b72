from typing import Annotated, Literal

import typer

from flows.cli.options import (
    DeviceOption,
    SchedulerOption,
    Source,
    SplitColumnOption,
    WorkspaceOption,
)
from flows.cli.output import print_rows


def train(
    source: Source,
    target: Annotated[str, typer.Option(metavar="COLUMN", help="The labels, or a property.")],
    name: Annotated[
        str | None, typer.Option(help="By default the property's and the source's: band-gap-mp.")
    ] = None,
    preset: Annotated[
        Literal["default", "compact", "paper"], typer.Option(help="The network and its recipe.")
    ] = "default",
    epochs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="By default, as the preset says.")
    ] = None,
    split_column: SplitColumnOption = None,
    init: Annotated[str | None, typer.Option(metavar="MODEL", help="Fine-tune this model.")] = None,
    task: Annotated[
        Literal["auto", "regression", "classification"],
        typer.Option(help="auto takes booleans, 0 and 1, or words for classes."),
    ] = "auto",
    unrelaxed: Annotated[
        bool, typer.Option("--unrelaxed", help="Make a model for cells that are not yet relaxed.")
    ] = False,
    graph: Annotated[
        Literal["radius", "t-fully"], typer.Option(help="t-fully needs --preset paper.")
    ] = "radius",
    pattern: Annotated[bool, typer.Option(help="The self-edges that fix the cell's shape.")] = True,
    device: DeviceOption = "auto",
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Of weights and batches.")] = 0,
    energy_scale: Annotated[
        str | None, typer.Option(help="Names the method behind a file's energies, for the card.")
    ] = None,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Train a model, and put it in service if it is no worse."""
    from flows.runtime.session import start_session
    from flows.stages.train.job import TrainingOrder
    from matformer.numerics.hardware import choose_device
    from storage.disk.registry import resolve_model, version_folder
    from storage.disk.workspace import Workspace
    from storage.intake.sources import check_source

    folder = Workspace(workspace)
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
        task=task,
        unrelaxed=unrelaxed,
        graph=graph,
        pattern=pattern,
    )
    order.check()
    check_source(source)
    if init:
        resolve_model(folder, init)
    choose_device(device)
    start_session()
    from flows.train import train as train_flow

    outcome = train_flow(
        source, **order.model_dump(), workspace=str(folder.root), dask_scheduler=dask_scheduler
    )
    assert outcome.trained
    row = [outcome.name, outcome.trained, outcome.status, version_folder(folder, outcome.trained)]
    print_rows(["name", "model_id", "status", "folder"], [row])
