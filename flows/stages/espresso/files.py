"""`matformer calculate`: given crystals on a hull, by DFT."""

import logging
from pathlib import Path

import polars as pl

from flows.stages.dft.results import CODE_KEY
from flows.stages.espresso.placing import calculate_reactions, describe_placed, placed_rows
from flows.stages.espresso.reactions import plan_reactions, require_structures
from flows.stages.espresso.stage import has_corrections
from flows.stages.given import GivenSources
from flows.stages.requests import CalculateRequest
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.settings import Settings
from matformer.methods.espresso import Espresso
from storage.disk.outputs import check_output, write_output
from storage.intake.sources import SCALE_KEY

log = logging.getLogger(__name__)

ESPRESSO_KEY = "espresso"  # in the file's metadata: the settings


def ready_method(changes: list[str], *, full: bool, time_limit: float, is_local: bool) -> Espresso:
    """Refuses wrong settings, and a machine that cannot run pw.x."""
    settings = Settings.parsed(changes, full=full)
    if is_local:
        find_command()
    find_potentials()
    return Espresso(settings, time_limit)


def check_results_file(output: Path) -> None:
    check_output(output, "holds no results of pw.x", ESPRESSO_KEY)


def write_results_file(output: Path, rows: pl.DataFrame, scale: str, settings: Settings) -> None:
    stated = {SCALE_KEY: scale, CODE_KEY: "espresso", ESPRESSO_KEY: settings.model_dump_json()}
    write_output(output, rows.to_arrow(), stated)
    log.info("Wrote %s. Its energies are on the scale %s.", output, scale)


def calculate_files(request: CalculateRequest, given: GivenSources) -> pl.DataFrame:
    workspace, choice, executor = given.workspace, given.force_field, given.executor
    if output := request.output_path:
        check_results_file(output)
    method = ready_method(
        request.changes,
        full=request.full,
        time_limit=request.time_limit,
        is_local=not request.dask_scheduler,
    )
    crystals, rejected = given.crystals(request.paths, request.orderings)
    sources, hull, model = given.hull(request.hulls, request.hull_column, request.known)
    sources = require_structures(sources)
    assert hull
    reactions = plan_reactions(workspace, crystals, sources, hull, method.how, choice, executor)
    lookup = calculate_reactions(workspace, reactions, method, executor)
    rows = placed_rows(reactions, lookup, is_corrected=has_corrections(model.card))
    rows = pl.concat([rows, rejected], how="diagonal")
    log.info("%s", describe_placed(rows))
    if output:
        write_results_file(output, rows, model.card.source.energy_scale or "", method.how)
    return rows
