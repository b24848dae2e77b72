from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption
from flows.messages import tell
from matformer.errors import MatformerError


def publish(
    keep: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Publish the N newest runs from now on (at first 10)."
        ),
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Update the DuckDB database with the newest runs."""
    from storage.disk.workspace import Workspace
    from storage.published import database

    folder = Workspace(workspace)
    folder.require()
    if keep:
        folder.settings().model_copy(update={"published_runs": keep}).write(folder.settings_file)
    if not database.publish(folder):
        raise MatformerError(database.how_to_publish(folder))
    tell(f"Published in {folder.database}.")
