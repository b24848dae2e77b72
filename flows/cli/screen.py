from typing import Annotated

import typer

from flows.cli.digits import in_float32_digits
from flows.cli.options import (
    MODEL_HELP,
    SOURCE_HELP,
    DeviceOption,
    ForceFieldOption,
    HullColumnOption,
    HullOption,
    OrderingsOption,
    PrecisionOption,
    PrefectOption,
    SchedulerOption,
    ThresholdOption,
    WorkspaceOption,
    given,
    screen_option,
)
from flows.cli.output import print_rows
from flows.stages.requests import ScreenRequest
from matformer.choices import AUTO

N_SHOWN = 10


def screen(
    libraries: Annotated[list[str], typer.Argument(metavar="LIBRARY...", help=SOURCE_HELP)],
    model: Annotated[
        list[str] | None,
        typer.Option("--model", metavar="MODEL", help=f"{MODEL_HELP} Filters apply to the first."),
    ] = None,
    ewt_threshold: ThresholdOption = None,
    min_ewt: Annotated[float | None, screen_option("min_ewt", "P")] = ScreenRequest.min_ewt,
    where: Annotated[str | None, screen_option("where", "SQL")] = None,
    order_by: Annotated[str | None, screen_option("order_by", "SQL")] = None,
    hull: HullOption = None,
    hull_column: HullColumnOption = None,
    precision: PrecisionOption = ScreenRequest.precision,
    device: DeviceOption = ScreenRequest.device,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
    relax: Annotated[int | None, screen_option("relax", "N", min=0)] = None,
    force_field: ForceFieldOption = ScreenRequest.force_field,
    prefect: PrefectOption = False,
    orderings: OrderingsOption = None,
    known: Annotated[list[str] | None, screen_option("known", "SOURCE")] = None,
    checks: Annotated[list[str] | None, screen_option("checks", "NAME", "--check")] = None,
    check_top: Annotated[int, screen_option("check_top", "N", min=1)] = ScreenRequest.check_top,
    dft: Annotated[int | None, screen_option("dft", "N", min=0)] = None,
    dft_full: Annotated[bool, screen_option("dft_full", None, "--dft-full")] = False,
    dft_settings: Annotated[
        list[str] | None, screen_option("dft_settings", "NAME=VALUE", "--dft-set")
    ] = None,
    dft_time_limit: Annotated[
        float, screen_option("dft_time_limit", "MINUTES")
    ] = ScreenRequest.dft_time_limit,
    ranges: Annotated[list[str] | None, screen_option("ranges", "NAME=LOW:HIGH", "--range")] = None,
    aims: Annotated[list[str] | None, screen_option("aims", "max:NAME", "--aim")] = None,
) -> None:
    """Score and rank libraries, and publish the result to DuckDB.

    --model, --hull, --check, --range and --aim may be repeated.
    """
    from flows.runtime import session
    from flows.runtime.plain import PLAIN_STEPS
    from flows.stages.rank.summary import top_of
    from flows.stages.screening import check_screening, run_screening
    from storage.disk.workspace import Workspace

    folder = Workspace(workspace)
    options = given(
        library=libraries,
        models=model or [AUTO],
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
        relax=relax,
        force_field=force_field,
        orderings=orderings,
        known=known,
        ranges=ranges,
        aims=aims,
        checks=checks,
        check_top=check_top,
        dft=dft,
        dft_full=dft_full,
        dft_settings=dft_settings,
        dft_time_limit=dft_time_limit,
    )
    request = ScreenRequest(**options)
    if prefect or session.is_needed([*libraries, *request.hulls]):
        check_screening(request, PLAIN_STEPS)
        session.start_session()
        from flows.screen import screen as screen_flow

        run = screen_flow(**options)
    else:
        run = run_screening(request, PLAIN_STEPS).run
    top = top_of(folder, run, N_SHOWN)
    print_rows(top.columns, in_float32_digits(top.iter_rows()))
