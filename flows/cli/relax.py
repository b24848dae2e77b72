from pathlib import Path
from typing import Annotated

import typer

from flows.cli.digits import in_float32_digits
from flows.cli.options import (
    DeviceOption,
    ForceFieldOption,
    OrderingsOption,
    SchedulerOption,
    WorkspaceOption,
)
from flows.cli.output import print_rows
from flows.messages import tell
from flows.stages.requests import ScreenRequest

SHOWN = (
    "id",
    "formula",
    "formation_energy",
    "lower",
    "upper",
    "ending",
    "n_steps",
    "volume_change",
)


def relax(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="Files, folders, globs or archives.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The Parquet library to write.")
    ],
    force_field: ForceFieldOption = ScreenRequest.force_field,
    device: DeviceOption = ScreenRequest.device,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
    orderings: OrderingsOption = None,
    keep_cell: Annotated[bool, typer.Option("--keep-cell", help="Move only the atoms.")] = False,
) -> None:
    """Relax crystals with a force field, and write them with their formation energies."""
    from flows.runtime.cluster import choose_executor
    from flows.stages.force_fields import choose_force_field
    from flows.stages.relax.files import relax_files
    from storage.disk.workspace import Workspace

    folder, output = Workspace(workspace), output.expanduser()
    choice = choose_force_field(force_field, device)
    with choose_executor(folder, dask_scheduler) as executor:
        table = relax_files(
            folder, paths, output, choice, executor, orderings=orderings, keep_cell=keep_cell
        )
    print_rows(SHOWN, in_float32_digits(table.select(SHOWN).iter_rows()))
    tell(f"Wrote {output}. Its energies are predictions on the scale mp-gga, and no DFT results.")
