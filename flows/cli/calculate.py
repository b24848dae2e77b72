from typing import Annotated

import typer

from flows.cli.options import (
    DeviceOption,
    DftSettingsOption,
    ForceFieldOption,
    FullOption,
    HullColumnOption,
    OrderingsOption,
    OutputOption,
    Paths,
    SchedulerOption,
    WorkspaceOption,
    screen_option,
)
from flows.cli.output import print_frame
from flows.stages.requests import CalculateRequest
from matformer.errors import MatformerError

SHOWN = ("id", "formula", "formation_energy", "e_above_hull", "reaction", "message")


def calculate(
    paths: Paths,
    hull: Annotated[
        list[str], typer.Option(metavar="SOURCE", help=CalculateRequest.meaning("hull"))
    ],
    output: OutputOption = None,
    hull_column: HullColumnOption = None,
    known: Annotated[
        list[str] | None, typer.Option(metavar="SOURCE", help=CalculateRequest.meaning("known"))
    ] = None,
    full: FullOption = False,
    settings: DftSettingsOption = None,
    time_limit: Annotated[
        float, screen_option("dft_time_limit", "MINUTES")
    ] = CalculateRequest.time_limit,
    force_field: ForceFieldOption = CalculateRequest.force_field,
    orderings: OrderingsOption = None,
    device: DeviceOption = CalculateRequest.device,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Place crystals on a hull by DFT, with Quantum ESPRESSO on this machine."""
    from flows.runtime.plain import PLAIN_STEPS
    from flows.stages.on_files import run_calculation

    request = CalculateRequest(
        library=paths,
        hull=hull,
        output=output,
        hull_column=hull_column,
        known=known,
        full=full,
        settings=settings,
        time_limit=time_limit,
        force_field=force_field,
        orderings=orderings,
        device=device,
        dask_scheduler=dask_scheduler,
        workspace=workspace,
    )
    rows = run_calculation(request, PLAIN_STEPS)
    print_frame(rows.select(SHOWN))
    if not rows["formation_energy"].count():
        raise MatformerError("No crystal got a DFT energy. The column message says why.")
