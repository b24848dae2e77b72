from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption
from flows.cli.output import print_rows


def models(
    every_version: Annotated[
        bool, typer.Option("--all", help="Also the versions that are not in service.")
    ] = False,
    workspace: WorkspaceOption = None,
) -> None:
    """List the bundled models and the workspace's own."""
    from storage.disk.registry import ListedModel, list_models
    from storage.disk.workspace import Workspace

    print_rows(ListedModel._fields, list_models(Workspace(workspace), every_version))
