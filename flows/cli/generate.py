from pathlib import Path
from typing import Annotated

import typer

from flows.cli.options import WorkspaceOption
from flows.messages import tell
from matformer.errors import MatformerError


def generate(
    systems: Annotated[
        list[str], typer.Argument(metavar="SYSTEM...", help="Such as Li-Fe-O or 'Li-*-O'.")
    ],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The Parquet library to write.")],
    prototypes: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="Known crystals; by default the AFLOW set, offline."),
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Keep the likeliest, shared between the systems."),
    ] = None,
    subsystems: Annotated[
        bool, typer.Option("--subsystems", help="Add each system's parts, for --hull self.")
    ] = False,
    max_atoms: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="In a primitive cell; 40.")
    ] = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Put a system's elements on known structure types, and write a library."""
    from contextlib import nullcontext

    from flows.stages.generating import DEFAULT_MAX_ATOMS, GenerationOrder, write_library
    from matformer.trained.catalogue import UNRELAXED_MODEL
    from storage.disk.workspace import Workspace
    from storage.intake.sources import fetch_source

    order = GenerationOrder(systems, prototypes, limit, subsystems, max_atoms or DEFAULT_MAX_ATOMS)
    order.check()
    _check_output(output := output.expanduser())
    folder = Workspace(workspace)
    with folder.in_use() if prototypes else nullcontext():
        source = fetch_source(folder, prototypes) if prototypes else None
        n_candidates = write_library(folder, order, source, output)
    tell(
        f"Wrote {n_candidates:,} unrelaxed candidates to {output}. "
        f"Screen them with --model {UNRELAXED_MODEL}."
    )


def _check_output(output: Path) -> None:
    """Only an earlier generated library is replaced, since that can be made again."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from matformer.generation.candidates import LIBRARY_SCHEMA

    if output.is_dir():
        raise MatformerError(f"{output} is a folder. Name a file, such as library.parquet.")
    if output.suffix.lower() not in (".parquet", ".pq"):
        raise MatformerError(f"A library is a Parquet file. Name it {output.stem}.parquet.")
    try:
        is_free = not output.exists() or not output.stat().st_size
        is_free = is_free or pq.read_schema(output).names == LIBRARY_SCHEMA.names
    except pa.ArrowException:
        is_free = False
    if not is_free:
        raise MatformerError(f"{output} exists and is no generated library. Name another file.")
