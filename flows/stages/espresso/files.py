"""`matformer calculate`: given crystals on a hull, by DFT."""

import logging
from pathlib import Path

import polars as pl

from flows.stages.espresso.placing import calculate_reactions, describe_placed, placed_rows
from flows.stages.espresso.reactions import plan_reactions, require_structures
from flows.stages.espresso.results import (
    ESPRESSO_KEY,
    add_results,
    check_results_file,
    with_settings,
)
from flows.stages.espresso.scale import scale_of_hull
from flows.stages.given import GivenSources
from flows.stages.options import listed
from flows.stages.rank.stability import build_hull
from flows.stages.requests import CalculateRequest
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.settings import Settings
from matformer.methods.espresso import Espresso
from storage.intake.sources import files_of

__all__ = [
    "ESPRESSO_KEY",
    "calculate_files",
    "check_results_file",
    "ready_method",
    "write_results_file",
]

log = logging.getLogger(__name__)


def ready_method(changes: list[str], *, full: bool, time_limit: float, is_local: bool) -> Espresso:
    """Refuses wrong settings, and a machine that cannot run pw.x."""
    settings = Settings.parsed(changes, full=full)
    if is_local:
        find_command()
    find_potentials()
    return Espresso(settings, time_limit)


def write_results_file(output: Path, rows: pl.DataFrame, scale: str, settings: Settings) -> None:
    add_results(output, with_settings(rows, settings), scale)


def calculate_files(request: CalculateRequest, given: GivenSources) -> pl.DataFrame:
    workspace, choice, executor = given.workspace, given.force_field, given.executor
    if output := request.output_path:
        names = *request.paths, *request.hulls, *listed(request.known)
        check_results_file(output, inputs=files_of(names))
    method = ready_method(
        request.changes,
        full=request.full,
        time_limit=request.time_limit,
        is_local=not request.dask_scheduler,
    )
    crystals, rejected = given.crystals(request.paths, request.orderings)
    sources, hull, model = given.hull(request.hulls, request.hull_column, request.known)
    sources = require_structures(sources)
    scale = scale_of_hull(given, sources, model)
    if output:
        check_results_file(output, scale)
    if hull is None or scale != model.card.source.energy_scale:
        hull = build_hull(workspace, sources, is_corrected=False)
    reactions = plan_reactions(workspace, crystals, sources, hull, method.how, choice, executor)
    lookup = calculate_reactions(workspace, reactions, method, executor)
    rows = placed_rows(reactions, lookup, scale=scale)
    rows = pl.concat([rows, rejected], how="diagonal")
    log.info("%s", describe_placed(rows))
    if output:
        write_results_file(output, rows, scale, method.how)
    return rows
