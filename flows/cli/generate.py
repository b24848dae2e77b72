from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption, screen_option
from flows.messages import tell
from matformer.choices import DEFAULT_MAX_ATOMS


def generate(
    systems: Annotated[
        list[str], typer.Argument(metavar="SYSTEM...", help="Such as Li-Fe-O or 'Li-*-O'.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The Parquet library to write.")
    ],
    prototypes: Annotated[str | None, screen_option("prototypes", "SOURCE")] = None,
    limit: Annotated[int | None, screen_option("limit", "N", min=1)] = None,
    subsystems: Annotated[
        bool, typer.Option("--subsystems", help="Add each system's parts, for --hull self.")
    ] = False,
    max_atoms: Annotated[int | None, screen_option("max_atoms", "N", min=1)] = DEFAULT_MAX_ATOMS,
    workspace: WorkspaceOption = None,
) -> None:
    """Put a system's elements on known structure types, and write a library."""
    from flows.stages.generating import GenerationOrder, generate_file
    from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
    from storage.disk.workspace import Workspace

    order = GenerationOrder(systems, prototypes, limit, subsystems, max_atoms or DEFAULT_MAX_ATOMS)
    n_candidates = generate_file(Workspace(workspace), order, output := output.expanduser())
    tell(
        f"Wrote {n_candidates:,} unrelaxed candidates to {output}. "
        f"Screen them with --model {GGA_UNRELAXED_MODEL}."
    )
