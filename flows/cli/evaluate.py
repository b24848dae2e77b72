from typing import Annotated, Literal

import typer

from flows.cli.options import (
    MODEL_HELP,
    DeviceOption,
    HullColumnOption,
    OrderingsOption,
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
        str | None, typer.Option(metavar="COLUMN", help="True values; by default its property.")
    ] = None,
    split: Annotated[
        Literal["train", "val", "test", "all"] | None,
        typer.Option(help="The rows to use. By default test, or all for new data with no split."),
    ] = None,
    split_column: SplitColumnOption = None,
    unrelaxed: Annotated[
        Literal["rebuilt", "displaced"] | None,
        typer.Option(help="Test on unrelaxed cells: rebuilt on a template, or randomly displaced."),
    ] = None,
    hull: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="Also test stability predictions on this hull."),
    ] = None,
    hull_column: HullColumnOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    precision: PrecisionOption = "exact",
    device: DeviceOption = "auto",
    workspace: WorkspaceOption = None,
    orderings: OrderingsOption = None,
) -> None:
    """Measure a model's errors on crystals whose true values are known."""
    import json

    from flows.cli.running import fetch_with_stored_key
    from flows.stages.evaluating import evaluate_on
    from storage.disk.workspace import Workspace

    figures = evaluate_on(
        Workspace(workspace),
        model,
        source,
        target=target,
        split=split,
        split_column=split_column,
        guess=unrelaxed,
        hulls=hull or [],
        hull_column=hull_column,
        precision=precision,
        device=device,
        orderings=orderings,
        fetch=fetch_with_stored_key,
    )
    if as_json:
        print(json.dumps(figures))
    else:
        figures |= {f"ewt_{limit}": share for limit, share in figures.pop("ewt").items()}
        print_rows(list(figures), [list(figures.values())])
