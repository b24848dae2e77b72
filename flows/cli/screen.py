from typing import Annotated

import typer

from flows.cli.options import (
    MODEL_HELP,
    SOURCE_HELP,
    DeviceOption,
    PrecisionOption,
    SchedulerOption,
    ThresholdOption,
    WorkspaceOption,
)
from flows.cli.output import print_frame

N_SHOWN = 10


def screen(
    libraries: Annotated[list[str], typer.Argument(metavar="LIBRARY...", help=SOURCE_HELP)],
    model: Annotated[
        list[str] | None,
        typer.Option("--model", metavar="MODEL", help=f"{MODEL_HELP} Filters apply to the first."),
    ] = None,
    ewt_threshold: ThresholdOption = None,
    min_ewt: Annotated[
        float | None,
        typer.Option(metavar="P", help="Keep candidates with p_within of at least this; 0.5."),
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="SQL", help='Such as "band_gap between 1 and 2".')
    ] = None,
    order_by: Annotated[
        str | None,
        typer.Option(metavar="SQL", help="By default p_stable with a hull, else the first value."),
    ] = None,
    hull: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE",
            help="Judge stability against these formation energies; self uses the library's own "
            "predictions. May be repeated.",
        ),
    ] = None,
    hull_column: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The hull's energies, if they have no usual name."),
    ] = None,
    precision: PrecisionOption = "exact",
    device: DeviceOption = "auto",
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Score and rank libraries, and publish the result to DuckDB."""
    from flows.runtime.session import start_session
    from flows.stages.rank.summary import top_of
    from flows.stages.screening import DEFAULT_MIN_EWT, Criteria, choose_models
    from matformer.numerics.hardware import choose_device
    from matformer.trained.catalogue import DEFAULT_MODEL
    from storage.disk.workspace import Workspace
    from storage.intake.sources import check_source

    folder = Workspace(workspace)
    models = model or [DEFAULT_MODEL]
    min_ewt = DEFAULT_MIN_EWT if min_ewt is None else min_ewt
    criteria = Criteria(ewt_threshold, min_ewt, where, order_by, precision, hull or [], hull_column)
    criteria.check()
    criteria.check_hull(choose_models(folder, models)[0])
    for library in libraries:
        check_source(library)
    if device == "cuda" and not dask_scheduler:
        choose_device(device)
    start_session()
    from flows.screen import screen as screen_flow

    run = screen_flow(
        library=libraries,
        models=models,
        ewt_threshold=ewt_threshold,
        min_ewt=min_ewt,
        where=where,
        order_by=order_by,
        hull=hull or [],
        hull_column=hull_column,
        precision=precision,
        device=device,
        dask_scheduler=dask_scheduler,
        workspace=str(folder.root),
    )
    print_frame(top_of(folder, run, N_SHOWN))
