from typing import Annotated

import typer

from flows.cli.options import (
    DeviceOption,
    ExcludeOption,
    ForceFieldOption,
    HullColumnOption,
    KnownHullOption,
    OutputOption,
    SchedulerOption,
    WorkspaceOption,
)
from flows.cli.output import print_frame
from flows.stages.requests import SearchRequest

SHOWN = ("id", "formation_energy", "e_above_hull", "space_group", "n_atoms", "origin", "new_type")
N_SHOWN, N_OF_A_FORMULA = 30, 5


def _option(name: str, metavar: str) -> object:
    return typer.Option(metavar=metavar, help=SearchRequest.meaning(name))


def search(
    targets: Annotated[
        list[str], typer.Argument(metavar="FORMULA_OR_SYSTEM...", help="Such as SrTiO3 or Li-Fe-O.")
    ],
    output: OutputOption = None,
    relax: Annotated[int, _option("relax", "N")] = SearchRequest.relax,
    prototypes: Annotated[str | None, _option("prototypes", "SOURCE")] = None,
    hull: KnownHullOption = None,
    hull_column: HullColumnOption = None,
    sift: Annotated[int, _option("sift", "N")] = SearchRequest.sift,
    max_atoms: Annotated[int, _option("max_atoms", "N")] = SearchRequest.max_atoms,
    exclude: ExcludeOption = None,
    seed: Annotated[int, _option("seed", "N")] = SearchRequest.seed,
    force_field: ForceFieldOption = SearchRequest.force_field,
    device: DeviceOption = SearchRequest.device,
    dask_scheduler: SchedulerOption = None,
    workspace: WorkspaceOption = None,
) -> None:
    """Find the lowest structures of formulas or systems, from prototypes and random cells."""
    from flows.runtime.plain import PLAIN_STEPS
    from flows.stages.on_files import run_search

    request = SearchRequest(
        targets=targets,
        output=output,
        relax=relax,
        prototypes=prototypes,
        hull=hull,
        hull_column=hull_column,
        sift=sift,
        max_atoms=max_atoms,
        exclude=exclude,
        seed=seed,
        force_field=force_field,
        device=device,
        dask_scheduler=dask_scheduler,
        workspace=workspace,
    )
    found = run_search(request, PLAIN_STEPS).group_by("formula", maintain_order=True)
    print_frame(found.head(N_OF_A_FORMULA).head(N_SHOWN).select(SHOWN))
