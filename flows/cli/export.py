from pathlib import Path
from typing import Annotated, Literal

import typer

from flows.cli.options import WorkspaceOption
from flows.messages import tell


def export(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="A new or empty folder.")
    ],
    run: Annotated[str | None, typer.Argument(metavar="RUN", help="By default the newest.")] = None,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="How many of the best.")] = 100,
    kind: Annotated[
        Literal["cif", "poscar", "extxyz"],
        typer.Option("--format", case_sensitive=False, help="poscar makes a folder for each."),
    ] = "cif",
    workspace: WorkspaceOption = None,
) -> None:
    """Write the best crystals of a run as files for DFT, with a CSV index."""
    from storage.export import INDEX_NAME, export_run
    from storage.runs import find_run
    from storage.workspace import Workspace

    folder = Workspace(workspace)
    chosen = find_run(folder, run)
    n_written = export_run(folder, chosen, output, top, kind)
    tell(
        f"Wrote the top {n_written:,} of the {chosen.n_ranked:,} crystals ranked in run "
        f"{chosen.run_id}. They are listed in {output / INDEX_NAME}."
    )
