from pathlib import Path
from typing import Annotated

import typer

from flows.cli import calculate
from flows.cli.options import CampaignOption, HullColumnOption, WorkspaceOption
from flows.cli.output import print_frame, print_rows
from flows.messages import tell

SHOWN = ("id", "formula", "status", "formation_energy", "predicted", "e_above_hull", "p_stable")


def collect(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="FOLDER...",
            help="Folders or archives of VASP runs, or a folder exported for Quantum ESPRESSO.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The Parquet library to write or add to."
        ),
    ] = None,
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
    campaign: CampaignOption = None,
) -> None:
    """Read finished DFT calculations, and work out their formation energies."""
    from flows.cli.running import fetch_with_stored_key
    from flows.stages.dft.espresso.cluster import collect_exports, exports_in
    from flows.stages.dft.vasp.collecting import collect_results
    from matformer.properties import MP_GGA
    from storage.disk.workspace import Workspace

    if campaign and not (output or hull or hull_column):
        from flows.cli.campaign import show_entry
        from flows.cli.running import COMMAND_PIPELINE
        from flows.stages.campaign.rounds import collect_campaign
        from storage.disk.campaigns import Campaign

        own = Campaign(Workspace(workspace), campaign)
        show_entry(own, collect_campaign(own, COMMAND_PIPELINE, folders, elements or ()), workspace)
        return
    if campaign or not output:
        raise typer.BadParameter("Give either --output FILE, or --campaign NAME with no --hull.")
    if exports := exports_in(folders):
        if hull or elements:
            tell("These lie on the hull of their export, so --hull and --elements are unused.")
        print_frame(collect_exports(exports, output.expanduser()).select(calculate.SHOWN))
        return
    rows, summary = collect_results(
        Workspace(workspace),
        folders,
        output,
        elements=elements or [MP_GGA],
        hulls=hull or [],
        hull_column=hull_column,
        fetch=fetch_with_stored_key,
    )
    print_rows(SHOWN, ([row[name] for name in SHOWN] for row in rows))
    for line in summary:
        tell(line)
