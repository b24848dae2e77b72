"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from matformer.numerics.hardware import Device, Precision

SOURCE_HELP = "mp, mp-2018, jarvis, jarvis-2021 or another database; or a file, folder or glob."
MODEL_HELP = "A name or id in the workspace, a bundled name, or a folder."

Source = Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCE_HELP)]
WorkspaceOption = Annotated[
    Path | None,
    typer.Option(
        "--workspace", metavar="DIR", help="By default MATFORMER_WORKSPACE, else ./workspace."
    ),
]
DeviceOption = Annotated[
    Device, typer.Option(help="auto takes a GPU if there is one; cuda fails without one.")
]
PrecisionOption = Annotated[
    Precision, typer.Option(help="fast uses 16-bit products where they are faster.")
]
ThresholdOption = Annotated[
    float | None,
    typer.Option(metavar="X", help="The error that p_within refers to; by default the model's."),
]
SplitColumnOption = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN",
        help="Marks rows as train, val or test; by default the source's own, else a hash.",
    ),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler's cluster.")
]
