from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption
from flows.cli.output import print_rows

_HEADER = (
    "name",
    "property",
    "unit",
    "energy_scale",
    "error_unit",
    "mae",
    "threshold",
    "ewt",
    "status",
    "model_id",
)


def models(
    every_version: Annotated[
        bool, typer.Option("--all", help="Also the versions that are not in service.")
    ] = False,
    workspace: WorkspaceOption = None,
) -> None:
    """List the bundled models and the workspace's own."""
    from matformer.trained.card import read_card
    from matformer.trained.catalogue import bundled_names, find_model
    from storage.disk.registry import held_out_figures, list_names, version_folder, version_folders
    from storage.disk.workspace import Workspace

    folder = Workspace(workspace)
    listed = [(find_model(name), "bundled") for name in bundled_names()]
    listed += [(version_folder(folder, e.in_service), "in service") for e in list_names(folder)]
    if every_version:
        listed += [(path, "kept") for path in version_folders(folder)]
    rows: dict[str, list[object]] = {}
    for path, status in listed:
        card = read_card(path)
        mae, ewt = held_out_figures(card)
        about = [card.name, card.property.name, card.property.unit, card.source.energy_scale]
        errors = [card.property.error_unit, mae, card.threshold, ewt]
        rows.setdefault(card.model_id, [*about, *errors, status, card.model_id])
    print_rows(_HEADER, rows.values())
