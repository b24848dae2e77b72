from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption


def report(
    run: Annotated[str | None, typer.Argument(metavar="RUN", help="By default the newest.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="By default reports/RUN.html in the workspace."
        ),
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Write a run's report as one HTML file that works offline, and print its path."""
    from flows.report import write_report
    from storage.disk.runs import find_run
    from storage.disk.workspace import Workspace

    folder = Workspace(workspace)
    print(write_report(folder, find_run(folder, run), output))
