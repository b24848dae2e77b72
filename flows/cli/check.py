from typing import Annotated

import typer

from flows.cli.options import (
    DeviceOption,
    ForceFieldOption,
    HullColumnOption,
    KnownHullOption,
    OrderingsOption,
    OutputOption,
    Paths,
    SchedulerOption,
    WorkspaceOption,
)
from flows.cli.output import print_frame
from flows.stages.requests import CheckRequest


def check(
    paths: Paths,
    checks: Annotated[
        list[str], typer.Option("--check", metavar="NAME", help=CheckRequest.meaning("checks"))
    ],
    output: OutputOption = None,
    hull: KnownHullOption = None,
    hull_column: HullColumnOption = None,
    force_field: ForceFieldOption = CheckRequest.force_field,
    orderings: OrderingsOption = None,
    device: DeviceOption = CheckRequest.device,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Check crystals' phonons, elasticity, voltage or window, with a force field."""
    from flows.runtime.plain import PLAIN_STEPS
    from flows.stages.on_files import run_check

    request = CheckRequest(
        library=paths,
        checks=checks,
        output=output,
        hull=hull,
        hull_column=hull_column,
        force_field=force_field,
        orderings=orderings,
        device=device,
        dask_scheduler=dask_scheduler,
        workspace=workspace,
    )
    table = run_check(request, PLAIN_STEPS)
    shown = table.drop("^.*_details$", "lattice", "numbers", "frac_coords", "formation_energy")
    print_frame(shown.select(each for each in shown if each.count()))
