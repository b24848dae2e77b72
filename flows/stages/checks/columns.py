"""Running checks on crystals, and the columns that come of it."""

import json
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.refined import crystals_in
from flows.stages.relax.cells import IS_SOUND, as_rows
from flows.stages.runner import FAILURE, run_method
from matformer.crystal.crystals import Crystal
from matformer.hull import Hull
from matformer.methods import Check, Column, Context, Measured, NoResult
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor

log = logging.getLogger(__name__)


class Checked(NamedTuple):
    columns: pl.DataFrame  # a row for each crystal, with `columns_of` the checks
    details: pl.DataFrame  # id, name and details (JSON): a row for each crystal and check
    measured: dict[str, list[Measured]]  # by the check's name


def columns_of(checks: Sequence[Check]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for check in checks:
        columns |= check.columns
        columns[f"{check.name}_message"] = Column(str, "", f"Why {check.name} gave no value")
    by = Column(str, "", "The force field behind the checks' values; null if not checked")
    return columns | {"checked_with": by} if checks else {}


def run_checks(
    workspace: Workspace,
    checks: Sequence[Check],
    rows: pl.DataFrame,
    hull: Hull | None,
    force_field: ForceFieldChoice,
    executor: Executor,
) -> Checked:
    """`rows` has `id`, the cell, and `formation_energy` on the hull's scale, which may be null."""
    crystals = crystals_in(rows)
    values: list[dict[str, Any]] = [{"checked_with": force_field.name} for _ in range(len(rows))]
    details, measured, calibration = [], {}, force_field.calibration(workspace)
    for check in checks:
        measured[check.name], _ = run_method(workspace, check, crystals, force_field, executor)
        for c, (id, energy) in enumerate(rows.select("id", "formation_energy").iter_rows()):
            context = Context(force_field.name, hull, energy, calibration)
            derived = _derived(check, crystals[c], measured[check.name][c], context)
            values[c] |= {
                name: derived.pop(name) for name in columns_of([check]) if name in derived
            }
            details.append((id, check.name, json.dumps(derived, default=lambda a: a.tolist())))
    schema = {name: column.type for name, column in columns_of(checks).items()}
    return Checked(
        pl.DataFrame(values, schema=schema, strict=False).fill_nan(None),
        pl.DataFrame(details, dict.fromkeys(("id", "name", "details"), pl.String), orient="row"),
        measured,
    )


def _derived(check: Check, crystal: Crystal, measured: Measured, context: Context) -> Measured:
    if FAILURE in measured:
        return {f"{check.name}_message": measured[FAILURE]}
    try:
        return dict(check.derive(crystal, measured, context))
    except NoResult as error:
        return {f"{check.name}_message": str(error)}


def remedied(
    workspace: Workspace,
    checks: Sequence[Check],
    rows: pl.DataFrame,
    checked: Checked,
    force_field: ForceFieldChoice,
    executor: Executor,
) -> tuple[pl.DataFrame, int]:
    """`as_rows` of what the checks' remedies make of the crystals that fail them.

    `origin` is the crystal that each was made from. With how many had to be made anew.
    """
    calibration = force_field.calibration(workspace)
    parts, n_computed = [], 0
    for check in checks:
        if not (check.verdict and (remedy := check.remedy())):
            continue
        failed = (~checked.columns[check.verdict]).arg_true().to_list()
        starts = rows[failed].with_columns(id=pl.col("id") + f"~{remedy.name}", origin="id")
        hints = [{"measured": checked.measured[check.name][c]} for c in failed]
        made, n = run_method(workspace, remedy, crystals_in(starts), force_field, executor, hints)
        for id, why in zip(starts["origin"], (each.get(FAILURE) for each in made), strict=True):
            if why:
                log.info("%s is not mended. %s", id, why)
        if failed:
            parts.append(as_rows(starts, made, calibration).filter(IS_SOUND))
        n_computed += n
    return (pl.concat(parts) if parts else pl.DataFrame()), n_computed


def describe_checked(checks: Sequence[Check], columns: pl.DataFrame) -> list[str]:
    lines = []
    for check in checks:
        n_lacking = columns[f"{check.name}_message"].count()
        by = f" with {columns['checked_with'][0]}, a model" if check.uses_force_field else ""
        line = f"Checked {check.name} of {len(columns):,} crystals{by}."
        if check.verdict:
            line += f" {columns[check.verdict].sum():,} are {check.verdict}."
        lines.append(
            line + f" {n_lacking:,} have no value; see {check.name}_message." * bool(n_lacking)
        )
    return lines
