from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption


def report(
    run: Annotated[str | None, typer.Argument(metavar="RUN", help="By default the newest.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="By default a file in the workspace's folder reports/.",
        ),
    ] = None,
    workspace: WorkspaceOption = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID_OR_FORMULA",
            help="Make a separate page for this crystal, wherever it ranks. Repeat it for several.",
        ),
    ] = None,
) -> None:
    """Write a run's report as one HTML file that works offline, and print its path."""
    from flows.report import write_report
    from storage.disk.runs import find_run
    from storage.disk.workspace import Workspace

    folder = Workspace(workspace)
    print(write_report(folder, find_run(folder, run), output, only or ()))
