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
from matformer.crystal.crystals import Crystal, Crystals
from matformer.hull import Hull
from matformer.methods import Check, Column, Context, Measured, NoResult, cell_in
from matformer.methods.relaxation import Relaxation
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
        columns[f"{check.name}_message"] = Column(str, "", f"Why {check.name} lacks a value")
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
    choices = {check.name: force_field.preferring(check.preferred_force_field) for check in checks}
    used = {check.name: choices[check.name].name for check in checks if check.uses_force_field}
    checked_with = _listed(used) or force_field.name
    values: list[dict[str, Any]] = [{"checked_with": checked_with} for _ in range(len(rows))]
    details, measured = [], {}
    for check in checks:
        if caveat := check.caveat(crystals):
            log.warning("%s", caveat)
        choice = choices[check.name]
        calibration = choice.calibration(workspace)
        measured[check.name], _ = run_method(workspace, check, crystals, choice, executor)
        for c, (id, energy) in enumerate(rows.select("id", "formation_energy").iter_rows()):
            context = Context(choice.name, hull, energy, calibration)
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


def _listed(force_fields: dict[str, str]) -> str:
    """The one force field of all the checks, or else each one's: `a for phonons, b for voltage`."""
    if len(names := set(force_fields.values())) == 1:
        return names.pop()
    return ", ".join(f"{name} for {check}" for check, name in force_fields.items())


def _force_field_of(check: Check, listed: str) -> str:
    """The reverse of `_listed`."""
    own = (part for part in listed.split(", ") if part.endswith(f" for {check.name}"))
    return next(own, listed).removesuffix(f" for {check.name}")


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
        choice = force_field.preferring(check.preferred_force_field) if failed else force_field
        made, n = run_method(workspace, remedy, crystals_in(starts), choice, executor, hints)
        if choice != force_field:
            made = _relaxed_again(workspace, made, force_field, executor)
        for id, why in zip(starts["origin"], (each.get(FAILURE) for each in made), strict=True):
            if why:
                log.info("No stable distortion of %s was found. %s", id, why)
        if failed:
            parts.append(as_rows(starts, made, calibration).filter(IS_SOUND))
        n_computed += n
    return (pl.concat(parts) if parts else pl.DataFrame()), n_computed


def _relaxed_again(
    workspace: Workspace, made: list[Measured], force_field: ForceFieldChoice, executor: Executor
) -> list[Measured]:
    """By the run's own force field, so that their energies compare with the other crystals'."""
    cells = Crystals.stack(cell_in(each) for each in made if FAILURE not in each)
    relaxed = iter(
        run_method(workspace, Relaxation(is_guess=False), cells, force_field, executor)[0]
    )
    return [each if FAILURE in each else next(relaxed) for each in made]


def describe_checked(checks: Sequence[Check], columns: pl.DataFrame) -> list[str]:
    lines = []
    for check in checks:
        n_lacking = columns[f"{check.name}_message"].count()
        name = _force_field_of(check, columns["checked_with"][0])
        by = f" with {name}, a model" if check.uses_force_field else ""
        line = f"Checked {check.name} of {len(columns):,} crystals{by}."
        if check.verdict:
            line += f" {columns[check.verdict].sum():,} are {check.verdict}."
        lines.append(
            line + f" {n_lacking:,} lack a value; see {check.name}_message." * bool(n_lacking)
        )
    return lines
