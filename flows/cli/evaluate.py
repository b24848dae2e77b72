from typing import Annotated, Literal

import typer

from flows.cli.options import (
    MODEL_HELP,
    DeviceOption,
    PrecisionOption,
    Source,
    SplitColumnOption,
    WorkspaceOption,
)
from flows.cli.output import print_rows


def evaluate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)],
    source: Source,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="By default the model's property.")
    ] = None,
    split: Annotated[
        Literal["train", "val", "test", "all"] | None,
        typer.Option(help="By default test; all, for new data with no split column."),
    ] = None,
    split_column: SplitColumnOption = None,
    unrelaxed: Annotated[
        Literal["rebuilt", "displaced"] | None,
        typer.Option(help="Score each crystal as a guess: on another's cell, or shaken."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    precision: PrecisionOption = "exact",
    device: DeviceOption = "auto",
    workspace: WorkspaceOption = None,
) -> None:
    """Measure a model's errors and calibration on labelled crystals."""
    import json

    from flows.stages.train.evaluation import evaluate_model
    from flows.stages.train.labels import Labels
    from storage.disk.registry import resolve_model
    from storage.disk.workspace import Workspace
    from storage.intake.sources import check_source, fetch_source, require_crystals
    from storage.jobs.executors import LocalExecutor

    folder = Workspace(workspace)
    chosen = resolve_model(folder, model)
    quantity = chosen.card.property
    check_source(source)
    with folder.in_use():
        snapshot = fetch_source(folder, source)
        require_crystals(folder, snapshot)
        labels = Labels(
            folder, snapshot, target or quantity.name, split_column, classes=quantity.classes
        )
        metrics = evaluate_model(
            chosen, labels, LocalExecutor(), split, precision, device, unrelaxed
        )
    figures = {
        "model": chosen.card.name,
        "unit": quantity.error_unit,
        **metrics.model_dump(exclude_none=True),
    }
    if as_json:
        print(json.dumps(figures))
    else:
        del figures["ewt"]
        figures |= {f"ewt_{limit}": share for limit, share in metrics.ewt.items()}
        print_rows(list(figures), [list(figures.values())])
