"""The stage that relaxes crystals with a force field."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import polars as pl

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.refine.cells import crystals_in
from flows.stages.refine.migration import adopt_released
from flows.stages.refine.runner import FAILURE, run_method
from flows.stages.refine.shortlist import INITIAL, IS_SOUND, Resources, Shortlist
from matformer.crystal.crystals import Crystals
from matformer.methods import Measured, cell_in
from matformer.methods.relaxation import Relaxation
from matformer.relaxation.calibration import EnergyCalibration
from matformer.relaxation.descent import Termination
from storage.disk.batch import SELECTIVE_DYNAMICS
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor
from storage.published.schema import TABLES

SURPRISING = 0.05  # eV/atom over the guess's interval; such a relaxation is tried again
FORCE_FIELD_KEY = "force_field"  # in a file's metadata: its energies are a model's, not DFT's
_MEASURED = {"energy": pl.Float64, "ending": pl.String, "n_steps": pl.Int64, "message": pl.String}


@dataclass(frozen=True)
class Relax:
    """Gives each crystal its relaxed cell and the force field's energy, or says why it has none."""

    name: ClassVar[str] = "relax"

    resources: Resources
    method: Relaxation = field(default_factory=Relaxation)

    def __call__(self, shortlist: Shortlist) -> Shortlist:
        workspace, choice, executor = self.resources
        relaxed, n_computed = relax_rows(workspace, shortlist.rows, choice, executor, self.method)
        rows = shortlist.rows.with_columns(*relaxed.drop("origin"), force_field=pl.lit(choice.name))
        return shortlist.with_rows(rows, n_computed)


def relax_rows(
    workspace: Workspace,
    guesses: pl.DataFrame,
    choice: ForceFieldChoice,
    executor: Executor,
    method: Relaxation = Relaxation(),  # noqa: B008
) -> tuple[pl.DataFrame, int]:
    """Relax crystals. Gives `as_rows` of each, and how many were not stored already.

    `guesses` has `id` and the cell. It may have two formation energies: a `ceiling` over which a
    relaxation may give up, and what is `expected` at most, over which it is tried again.
    """
    unlimited = {name: np.inf for name in ("ceiling", "expected") if name not in guesses}
    guesses = guesses.with_columns(**unlimited)
    crystals, calibration = crystals_in(guesses), choice.calibration(workspace)
    hints: list[dict[str, Any]] = [{} for _ in range(len(guesses))]
    if calibration:  # otherwise the force field's energies say nothing of formation energies
        shift = calibration.on_scale(crystals, np.zeros(len(crystals)))
        limits = guesses.select((pl.col("ceiling", "expected") - shift).fill_nan(np.inf))
        hints = limits.to_dicts()
    for own, free in zip(hints, guesses.get_column(SELECTIVE_DYNAMICS, default=[]), strict=False):
        own |= {} if free is None or free.all() else {"fixed": (~free).to_list()}
    if method == Relaxation():
        adopt_released(workspace, crystals, choice)
    results, n_computed = run_method(workspace, method, crystals, choice, executor, hints)
    return as_rows(guesses, results, calibration), n_computed


def constraint_columns(library: Snapshot) -> list[str]:
    """The column of the atoms that a file lets move, if the library has it."""
    return [SELECTIVE_DYNAMICS] if SELECTIVE_DYNAMICS in library.columns.values() else []


def as_rows(
    starts: pl.DataFrame, results: Sequence[Measured], calibration: EnergyCalibration | None
) -> pl.DataFrame:
    """What a refiner measured from each of `starts`. One that is not sound keeps its first cell."""
    given = crystals_in(starts)
    cells = Crystals.stack(given[c] if FAILURE in r else cell_in(r) for c, r in enumerate(results))
    failed = {"ending": str(Termination.FAILED), "n_steps": 0}
    values = [failed | {"message": r[FAILURE]} if FAILURE in r else r for r in results]
    rows = pl.DataFrame([{name: r.get(name) for name in _MEASURED} for r in values], _MEASURED)
    energies = calibration and calibration.on_scale(cells, rows["energy"].to_numpy())
    return rows.with_columns(
        starts["id"],
        starts.get_column("origin", default=starts["id"].alias("origin")),
        *pl.DataFrame(cells.to_arrow()),
        *pl.DataFrame(given.to_arrow().rename_columns(INITIAL)),
        force_field_energy=pl.lit(energies, pl.Float64).fill_nan(None),
        volume_change=cells.volume_per_atom / given.volume_per_atom - 1,
    )


def relaxations_of(shortlist: Shortlist) -> pl.DataFrame:
    """The columns of the table `relaxations`, for the rows of a judged shortlist that have any."""
    rows = shortlist.rows.filter(pl.col("ending").is_not_null())
    if_sound = "lower", "upper", "force_field_energy", "network_energy", "volume_change"
    rows = rows.with_columns(
        pl.when(IS_SOUND).then(pl.col(if_sound)),
        formation_energy=pl.when(IS_SOUND).then("value"),
        converged=pl.col("ending") == Termination.CONVERGED,
    )
    return rows.select(list(TABLES["relaxations"].columns)[1:])
