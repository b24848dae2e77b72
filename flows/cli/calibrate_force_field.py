from typing import Annotated

import typer

from flows.cli.options import DeviceOption, SchedulerOption, Source, WorkspaceOption
from flows.cli.output import print_rows


def calibrate_force_field(
    force_field: Annotated[str, typer.Argument(metavar="NAME", help="The force field.")],
    source: Source,
    target: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Formation energies on the mp-gga scale.")
    ] = None,
    hull: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="A hull on which to fit p_stable too."),
    ] = None,
    device: DeviceOption = "auto",
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Fit another force field's energies to DFT, so that rankings use them."""
    from flows.cli.running import fetch_with_stored_key
    from flows.runtime.cluster import choose_executor
    from flows.stages.force_field_calibration import calibrate_force_field as calibrate
    from flows.stages.force_fields import choose_force_field
    from storage.disk.workspace import Workspace

    folder, choice = Workspace(workspace), choose_force_field(force_field, device)
    with choose_executor(folder, dask_scheduler) as executor:
        figures = calibrate(
            folder,
            choice,
            source,
            executor,
            target=target,
            hulls=hull or [],
            fetch=fetch_with_stored_key,
        )
    print_rows(list(figures), [list(figures.values())])
