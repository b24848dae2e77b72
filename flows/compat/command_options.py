"""The options that the commands once declared one by one, and now take from their requests."""

from pathlib import Path
from typing import Annotated, Any

import typer

from flows.cli.options import screen_option
from flows.stages.requests import FileRequest


def given(**options: Any) -> dict[str, Any]:
    """The options that have a value. The request has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


KnownHullOption = Annotated[
    list[str] | None, typer.Option("--hull", metavar="SOURCE", help=FileRequest.meaning("hull"))
]
ForceFieldOption = Annotated[str, screen_option("force_field", "NAME")]
Paths = Annotated[
    list[str], typer.Argument(metavar="PATH...", help="Files, folders, globs or archives.")
]
OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="The Parquet library to write."),
]
ExcludeOption = Annotated[list[str] | None, screen_option("exclude", "ELEMENTS")]
