"""The options that several commands share. Their meanings are those of the requests."""

from pathlib import Path
from typing import Annotated, Any

import typer

from flows.stages.requests import FileRequest, ScreenRequest, TrainRequest
from matformer.numerics.hardware import Device, Precision

SOURCE_HELP = "mp, mp-gga, mp-2018, jarvis or another database; or a file, folder or glob."
MODEL_HELP = "A name or id in the workspace, a bundled name, or a folder."


def screen_option(name: str, metavar: str | None = None, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, metavar=metavar, help=ScreenRequest.meaning(name), **more)


def train_option(name: str, metavar: str | None = None, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, metavar=metavar, help=TrainRequest.meaning(name), **more)


def given(**options: Any) -> dict[str, Any]:
    """The options that have a value. The request has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


Source = Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCE_HELP)]
WorkspaceOption = Annotated[Path | None, screen_option("workspace", "DIR", "--workspace")]
DeviceOption = Annotated[Device, screen_option("device")]
PrecisionOption = Annotated[Precision, screen_option("precision")]
ThresholdOption = Annotated[float | None, screen_option("ewt_threshold", "X")]
HullOption = Annotated[list[str] | None, screen_option("hull", "SOURCE")]
KnownHullOption = Annotated[
    list[str] | None, typer.Option("--hull", metavar="SOURCE", help=FileRequest.meaning("hull"))
]
HullColumnOption = Annotated[str | None, screen_option("hull_column", "COLUMN")]
SplitColumnOption = Annotated[str | None, train_option("split_column", "COLUMN")]
SchedulerOption = Annotated[str | None, screen_option("dask_scheduler", "ADDRESS")]
PrefectOption = Annotated[
    bool,
    typer.Option(
        "--prefect", help="With no PREFECT_API_URL, record the run on Prefect's embedded server."
    ),
]
OrderingsOption = Annotated[int | None, screen_option("orderings", "N")]
ForceFieldOption = Annotated[str, screen_option("force_field", "NAME")]
Paths = Annotated[
    list[str], typer.Argument(metavar="PATH...", help="Files, folders, globs or archives.")
]
OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="The Parquet library to write."),
]
FullOption = Annotated[bool, screen_option("dft_full", None, "--full")]
DftSettingsOption = Annotated[
    list[str] | None, screen_option("dft_settings", "NAME=VALUE", "--set")
]
ExcludeOption = Annotated[list[str] | None, screen_option("exclude", "ELEMENTS")]
