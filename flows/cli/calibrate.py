from typing import Annotated

import typer

from flows.cli.options import MODEL_HELP, DeviceOption, Source, WorkspaceOption
from flows.cli.output import print_rows


def calibrate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)],
    source: Source,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="By default the model's property.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="By default MODEL-calibrated.")] = None,
    device: DeviceOption = "auto",
    workspace: WorkspaceOption = None,
) -> None:
    """Fit a model's intervals and probabilities to your own results, as a new model."""
    from flows.stages.train.calibrating import recalibrate_model
    from flows.stages.train.label_scales import require_same_scale
    from flows.stages.train.labels import Labels
    from storage.disk.registry import resolve_model
    from storage.disk.workspace import Workspace
    from storage.intake.sources import check_source, fetch_source, require_crystals
    from storage.jobs.executors import LocalExecutor

    folder = Workspace(workspace)
    chosen = resolve_model(folder, model)
    quantity = chosen.card.property
    name = name or f"{chosen.card.name.removesuffix('-calibrated')}-calibrated"
    check_source(source)
    require_same_scale(chosen.card, source)  # before a database is downloaded
    with folder.in_use():
        snapshot = fetch_source(folder, source)
        require_crystals(folder, snapshot)
        labels = Labels(folder, snapshot, target or quantity.name, classes=quantity.classes)
        kept = recalibrate_model(chosen, labels, name, LocalExecutor(), device)
    print_rows(["name", "model_id", "folder"], [[name, kept.card.model_id, kept.folder]])
