"""Running checks on crystals, and the columns that come of it."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.runner import FAILURE, run_method
from matformer.crystal.crystals import Crystal, Crystals
from matformer.hull import Hull
from matformer.methods import Check, Column, Context, Measured, NoResult
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor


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
    crystals = Crystals.from_arrow(rows.to_arrow())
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
