from typing import Annotated

import typer

from flows.cli.options import (
    MODEL_HELP,
    DeviceOption,
    HullColumnOption,
    OrderingsOption,
    Source,
    WorkspaceOption,
)
from flows.cli.output import print_rows


def calibrate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)],
    source: Source,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="True values; by default its property.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="Its new name; by default MODEL-calibrated.")
    ] = None,
    device: DeviceOption = "auto",
    workspace: WorkspaceOption = None,
    hull: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="A hull on which to fit p_stable too."),
    ] = None,
    hull_column: HullColumnOption = None,
    orderings: OrderingsOption = None,
) -> None:
    """Fit a model's error bars and probabilities to your own results."""
    from flows.cli.running import fetch_with_stored_key
    from flows.stages.evaluating import calibrate_on
    from storage.disk.workspace import Workspace

    folder, card = calibrate_on(
        Workspace(workspace),
        model,
        source,
        name=name,
        target=target,
        hulls=hull or [],
        hull_column=hull_column,
        device=device,
        orderings=orderings,
        fetch=fetch_with_stored_key,
    )
    print_rows(["name", "model_id", "folder"], [[card.name, card.model_id, folder]])
