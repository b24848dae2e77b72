"""`matformer check`: given crystals, with the columns of some checks."""

import logging
from collections.abc import Sequence

import numpy as np
import polars as pl

from flows.stages.checks.columns import Checked, describe_checked, remedied, run_checks
from flows.stages.given import GivenSources
from flows.stages.rank.refined import crystals_in
from flows.stages.relax.cells import IS_SOUND, relax_rows
from flows.stages.requests import CheckRequest
from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.crystal.formulas import formulas
from matformer.generation.symmetry import space_group_of
from matformer.methods import Check
from matformer.methods.relaxation import Relaxation
from matformer.properties import MP_GGA
from matformer.trained.model import Model
from storage.disk.outputs import check_output, write_output
from storage.disk.registry import StoredModel
from storage.intake.sources import SCALE_KEY

log = logging.getLogger(__name__)

CHECKS_KEY = "checks"  # in the file's metadata


def check_files(
    request: CheckRequest, given: GivenSources, checks: Sequence[Check]
) -> pl.DataFrame:
    """A row for each input, and then one for each crystal that a check made of another."""
    workspace, how = given.workspace, (given.force_field, given.executor)
    if output := request.output_path:
        check_output(output, "holds no checks", CHECKS_KEY)
    rows, rejected = given.crystals(request.paths, request.orderings)
    _, hull, model = given.hull(request.hulls, request.hull_column)
    rows = rows.with_columns(_energies(given, rows, model), parent=pl.lit(None, pl.String))
    checked = run_checks(workspace, checks, rows, hull, *how)
    tables = [_table(rows, checked)]
    if len(made := remedied(workspace, checks, rows, checked, *how)[0]):
        made = made.with_columns(_energies(given, made, model), parent="origin")
        tables.append(_table(made, run_checks(workspace, checks, made, hull, *how)))
    for line in describe_checked(checks, pl.concat(tables)) if len(rows) else ():
        log.info("%s", line)
    reasons = rejected.select("id", **{f"{check.name}_message": "message" for check in checks})
    table = pl.concat([*tables, reasons], how="diagonal")
    if output:
        stated = {CHECKS_KEY: repr(checks), SCALE_KEY: model.card.source.energy_scale or ""}
        write_output(output, table.to_arrow(), stated)
        log.info("Wrote %s.", output)
    return table


def _energies(given: GivenSources, rows: pl.DataFrame, model: StoredModel) -> pl.Series:
    """By the force field, or on another scale than its own by the network of that scale."""
    if rows.is_empty():
        return pl.Series("formation_energy", [], pl.Float64)
    if model.card.source.energy_scale == MP_GGA:
        starts, method = (
            rows.with_columns(ceiling=np.inf, expected=np.inf),
            Relaxation(is_guess=False),
        )
        relaxed, _ = relax_rows(given.workspace, starts, given.force_field, given.executor, method)
        found = relaxed.select(pl.when(IS_SOUND).then("force_field_energy")).to_series()
    else:
        found = Model(model.folder, "cpu").predict_crystals(
            crystals_in(rows), rows["id"].to_list()
        )["value"]
    return found.alias("formation_energy").cast(pl.Float64)


def _table(rows: pl.DataFrame, checked: Checked) -> pl.DataFrame:
    cells = crystals_in(rows)
    details = {
        f"{name}_details": checked.details.filter(name=name)["details"] for name in checked.measured
    }
    return rows.select(
        "id",
        pl.Series("formula", formulas(cells), pl.String),
        pl.Series("space_group", [space_group_of(cells[c]) for c in range(len(cells))], pl.Int32),
        "parent",
        *checked.columns,
        "formation_energy",
        *STRUCTURE_SCHEMA.names,
        **details,
    )
