"""Relaxed cells as rows, and what a force field and a network together say of their energies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.refined import Weigh, crystals_in
from flows.stages.relax.migration import adopt_released
from flows.stages.runner import FAILURE, run_method
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.methods import Measured, cell_in
from matformer.methods.relaxation import Relaxation
from matformer.relaxation.calibration import EnergyCalibration, combine
from matformer.relaxation.descent import Termination
from storage.disk.batch import SELECTIVE_DYNAMICS
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor
from storage.published.schema import TABLES

IS_SOUND = pl.col("ending").is_in([str(ending) for ending in Termination if ending.is_sound])
# eV/atom. A force field this far under the network has fallen into a hole in its own surface.
MAX_UNDERCUT = 1.0
SURPRISING = 0.05  # eV/atom over the guess's interval; such a relaxation is tried again
INITIAL = [f"initial_{name}" for name in STRUCTURE_SCHEMA.names]
_MEASURED = {"energy": pl.Float64, "ending": pl.String, "n_steps": pl.Int64, "message": pl.String}


def relax_rows(
    workspace: Workspace,
    guesses: pl.DataFrame,
    choice: ForceFieldChoice,
    executor: Executor,
    method: Relaxation = Relaxation(),  # noqa: B008
) -> tuple[pl.DataFrame, int]:
    """`as_rows` of each guess, and how many had to be relaxed.

    `guesses` has `id`, the cells, and two formation energies: a `ceiling` over which a relaxation
    may give up, and what is `expected` at most, over which it is tried again.
    """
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


def with_network(rows: pl.DataFrame, estimates: pl.Series) -> pl.DataFrame:
    """Adds the network's energy of each cell, and ends as collapsed what lies far under that."""
    rows = rows.with_columns(network_energy=pl.when(IS_SOUND).then(estimates.cast(pl.Float64)))
    # The network overrates molecules that it never saw, whose energy is near 0 or above.
    floor = pl.col("network_energy").clip(upper_bound=0) - MAX_UNDERCUT
    instead = dict(zip(STRUCTURE_SCHEMA.names, map(pl.col, INITIAL), strict=True)) | {
        "ending": pl.lit(Termination.COLLAPSED.value),
        "message": pl.lit("The force field's energy is too far under the network's to be real."),
    }
    return rows.with_columns(
        pl.when(pl.col("force_field_energy") < floor).then(value).otherwise(name).alias(name)
        for name, value in instead.items()
    )


def weighing(calibration: EnergyCalibration | None, sound: pl.DataFrame) -> Weigh:
    if calibration is None:
        return lambda card, scores: (card, scores)
    energies, width = sound["force_field_energy"].to_numpy(), calibration.even_width
    doubt = calibration.doubt(crystals_in(sound))
    return lambda card, own: (calibration.card(card), combine(card, own, energies, width, doubt))


def relaxations_table(rows: pl.DataFrame, promised: pl.DataFrame, force_field: str) -> pl.DataFrame:
    """`promised` has `id`, `value`, `lower` and `upper` of the sound ones."""
    promised = promised.select("id", "lower", "upper", formation_energy="value")
    table = rows.join(promised, on="id", how="left", maintain_order="left").with_columns(
        pl.when(IS_SOUND).then(pl.col("force_field_energy", "network_energy", "volume_change")),
        force_field=pl.lit(force_field),
        converged=pl.col("ending") == Termination.CONVERGED,
    )
    return table.select(list(TABLES["relaxations"].columns)[1:])
