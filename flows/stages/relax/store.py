"""Relaxed cells, stored by their guess's key and the force field. Only lacking ones are made."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from flows.stages.score.scoring import N_ATTEMPTS
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.energies.corrections import mp2020_corrections
from matformer.numerics.devices import choose_device
from matformer.numerics.hardware import use_threads
from matformer.relaxation.batches import BATCH_ATOMS, relax_crystals
from matformer.relaxation.calculators import CalculatorForceField
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.catalogue import force_field_version, open_force_field
from matformer.relaxation.descent import Termination
from matformer.relaxation.force_field import ForceField
from storage.disk.engine import connect, scan
from storage.disk.shards import KEY, key_array, usable_shards, write_shard
from storage.disk.workspace import Workspace, file_name
from storage.jobs.executors import Executor, LocalExecutor, WorkerLost
from storage.jobs.placing import Placed, placed
from storage.jobs.progress import ProgressBar

log = logging.getLogger(__name__)

JOB_ATOMS = (60, 1000)  # between these, the work is cut into about N_JOBS
GPU_FACTOR = 10  # times the atoms in a job, and in a batch, that it takes to fill a GPU
N_JOBS = 12
SCORES_A_RELAXATION = 200  # about as dear, which decides whether processes are worth starting

_loading = threading.Lock()


@dataclass(frozen=True)
class Relaxer:
    """A force field by its name, or an ASE calculator, which works in this process alone."""

    name: str
    device: str = "auto"
    calculator: Any = None

    def check(self) -> None:
        if self.calculator is None:
            force_field_version(self.name)
        else:
            self.open()

    def open(self) -> ForceField:
        if self.calculator is not None:
            return CalculatorForceField(self.name, lambda: self.calculator)
        with _loading:
            use_threads(1)
            return _opened(self.name, self.device)


@lru_cache(maxsize=4)
def _opened(name: str, device: str) -> ForceField:
    return open_force_field(name, device)


def crystals_in(rows: pl.DataFrame) -> Crystals:
    return Crystals.from_arrow(rows.select(STRUCTURE_SCHEMA.names).to_arrow())


def relax_guesses(
    workspace: Workspace, guesses: pl.DataFrame, relaxer: Relaxer, executor: Executor
) -> tuple[pl.DataFrame, int]:
    """A row for each guess, in order, and how many had to be relaxed.

    `guesses` has the cells, and two formation energies: a `ceiling` over which a relaxation may
    give up, and what is `expected` at most, over which it is tried again.
    """
    keys = pl.Series(KEY, crystals_in(guesses).keys(), pl.Binary)
    wanted = guesses.with_columns(keys).sort("ceiling").unique(KEY, keep="last").sort(KEY)
    with workspace.scratch() as scratch:
        if relaxer.calculator is None:
            folder = workspace.relaxed / file_name(force_field_version(relaxer.name))
        else:  # nothing tells what an object will answer next time
            folder, executor = scratch, LocalExecutor(1)
        n_lacking = len(_lacking(workspace, folder, wanted))
        workers = placed(
            executor, workspace, relaxer.device if relaxer.calculator is None else "cpu"
        )
        relaxer = replace(relaxer, device=workers.device)
        for attempts_left in reversed(range(N_ATTEMPTS)):
            try:
                _relax_all(_lacking(workspace, folder, wanted), relaxer, folder, workers)
                break
            except WorkerLost:
                if not attempts_left:
                    raise
                log.warning("A worker died. Its share is done again.")
        stored = _stored(workspace, folder, keys)
    return keys.to_frame().join(stored, on=KEY, how="left", maintain_order="left").drop(
        KEY
    ), n_lacking


def _stored(workspace: Workspace, folder: Path, keys: pl.Series) -> pl.DataFrame:
    """Of several results for one guess, the one that went furthest."""
    query = f"""
        SELECT * REPLACE (unhex(replace({KEY}::VARCHAR, '-', '')) AS {KEY})
        FROM {scan(usable_shards(folder))} WHERE {KEY} IN (FROM wanted)
        QUALIFY row_number() OVER (PARTITION BY {KEY} ORDER BY ceiling DESC, energy) = 1
    """
    with connect(workspace) as connection:
        connection.register("wanted", pa.table({KEY: key_array(keys.to_list())}))
        return connection.sql(query).pl()


def _lacking(workspace: Workspace, folder: Path, wanted: pl.DataFrame) -> pl.DataFrame:
    """A relaxation that gave up serves only a run that would have given up too."""
    if not usable_shards(folder):
        return wanted
    done = _stored(workspace, folder, wanted[KEY]).select(KEY, "ending", tried="ceiling")
    rows = wanted.join(done, on=KEY, how="left", maintain_order="left")
    gave_up = (pl.col("ending") == Termination.TOO_HIGH) & (pl.col("tried") < pl.col("ceiling"))
    return rows.filter(pl.col("ending").is_null() | gave_up).drop("ending", "tried")


def _relax_all(guesses: pl.DataFrame, relaxer: Relaxer, folder: Path, workers: Placed) -> None:
    if guesses.is_empty():
        return
    n_atoms = guesses["numbers"].list.len().cum_sum().to_numpy()
    least, most = (GPU_FACTOR * n if workers.is_on_gpus else n for n in JOB_ATOMS)
    least = min(least, max(JOB_ATOMS[0], n_atoms[-1] // max(1, workers.n_gpus)))
    job = n_atoms // int(np.clip(n_atoms[-1] // N_JOBS, least, most))
    parts = guesses.with_columns(job=job).partition_by("job", include_key=False)
    jobs = (partial(relax_job, part, relaxer, folder) for part in parts)
    with ProgressBar(f"Relaxing with {relaxer.name}", len(guesses)) as progress:
        for n_done in workers.run(jobs, SCORES_A_RELAXATION * len(guesses)):
            progress.advance(n_done)


def relax_job(guesses: pl.DataFrame, relaxer: Relaxer, folder: Path) -> int:
    crystals, opinions = crystals_in(guesses), energy_calibration(relaxer.name)
    limits = None, None
    if opinions:  # otherwise the force field's energies say nothing of formation energies
        shift = opinions.formation_energies(crystals, mp2020_corrections(crystals))
        limits = tuple(guesses[name].to_numpy() - shift for name in ("ceiling", "expected"))
    is_on_a_gpu = choose_device(relaxer.device).type == "cuda"
    batch_atoms = BATCH_ATOMS * (GPU_FACTOR if is_on_a_gpu else 1)
    results = relax_crystals(crystals, relaxer.open(), *limits, batch_atoms=batch_atoms)
    relaxed = Crystals.stack(each.crystal for each in results)
    energies = np.array([each.energy for each in results])
    columns: dict[str, Sequence[Any] | np.ndarray] = {
        "energy": energies + mp2020_corrections(relaxed) if opinions else energies,
        "ending": [str(each.ending) for each in results],
        "n_steps": [each.n_steps for each in results],
        "message": [each.message for each in results],
        "ceiling": guesses["ceiling"].to_numpy(),
    }
    table = pl.DataFrame(relaxed.to_arrow()).hstack(pl.DataFrame(columns)).to_arrow()
    write_shard(folder, table.append_column(KEY, key_array(guesses[KEY].to_list())))
    return len(guesses)
