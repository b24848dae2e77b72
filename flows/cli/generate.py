from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import ExcludeOption, WorkspaceOption, screen_option
from flows.messages import tell
from flows.stages.requests import GenerateRequest
from matformer.choices import DEFAULT_MAX_ATOMS


def generate(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The Parquet library to write.")
    ],
    systems: Annotated[
        list[str] | None,
        typer.Argument(metavar="SYSTEM_OR_FORMULA...", help="Such as Li-Fe-O, 'Li-*-O' or SrTiO3."),
    ] = None,
    prototypes: Annotated[str | None, screen_option("prototypes", "SOURCE")] = None,
    limit: Annotated[int | None, screen_option("limit", "N", min=1)] = None,
    subsystems: Annotated[
        bool, typer.Option("--subsystems", help="Add each system's parts, for --hull self.")
    ] = False,
    max_atoms: Annotated[int | None, screen_option("max_atoms", "N", min=1)] = DEFAULT_MAX_ATOMS,
    workspace: WorkspaceOption = None,
    parents: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="PATH", help=GenerateRequest.meaning("from_")),
    ] = None,
    replace: Annotated[
        list[str] | None, typer.Option(metavar="OLD=NEW", help=GenerateRequest.meaning("replace"))
    ] = None,
    exclude: ExcludeOption = None,
) -> None:
    """Put elements on known structure types, or on your own crystals, and write a library."""
    from flows.stages.generating import GenerationOrder, generate_file
    from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
    from storage.disk.workspace import Workspace

    order = GenerationOrder(
        systems or (),
        prototypes,
        limit,
        subsystems,
        max_atoms or DEFAULT_MAX_ATOMS,
        parents or (),
        replace or (),
        exclude or (),
    )
    n_candidates = generate_file(Workspace(workspace), order, output := output.expanduser())
    tell(
        f"Wrote {n_candidates:,} unrelaxed candidates to {output}. "
        f"Screen them with --model {GGA_UNRELAXED_MODEL}."
    )
