from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import CampaignOption, WorkspaceOption, refuse_both
from matformer.errors import MatformerError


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
    campaign: CampaignOption = None,
) -> None:
    """Write a run's report as one HTML file that works offline, and print its path."""
    from flows.report import write_campaign_report, write_report
    from storage.disk.campaigns import Campaign
    from storage.disk.runs import find_run
    from storage.disk.workspace import Workspace

    folder = Workspace(workspace)
    if campaign:
        refuse_both(run)
        if only:
            raise MatformerError("--only chooses among a run's crystals. Leave it out.")
        print(write_campaign_report(Campaign(folder, campaign), output))
        return
    print(write_report(folder, find_run(folder, run), output, only or ()))
