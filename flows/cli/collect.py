from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import HullColumnOption, WorkspaceOption
from flows.cli.output import print_rows
from flows.messages import tell

SHOWN = ("id", "formula", "status", "formation_energy", "predicted", "e_above_hull", "p_stable")


def collect(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="FOLDER...", help="Folders or archives of VASP calculations."),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The Parquet library to write or add to."
        ),
    ],
    elements: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE",
            help="The elements' energies: mp-gga (the default), a table, or your own calculations.",
        ),
    ] = None,
    hull: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="Say which results are stable against these energies."),
    ] = None,
    hull_column: HullColumnOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Gather VASP's results into a library, with formation energies on the scale mp-gga."""
    from flows.stages.dft.collecting import collect_results
    from matformer.properties import MP_GGA
    from storage.disk.workspace import Workspace

    rows, summary = collect_results(
        Workspace(workspace),
        folders,
        output,
        elements=elements or [MP_GGA],
        hulls=hull or [],
        hull_column=hull_column,
    )
    print_rows(SHOWN, ([row[name] for name in SHOWN] for row in rows))
    for line in summary:
        tell(line)
