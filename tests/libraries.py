"""Writing libraries, and reading results, as a user would."""

import os
import time
from contextlib import nullcontext

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from flows.stages.pipeline import Pipeline
from flows.stages.requests import ScreenRequest, TrainRequest
from flows.stages.screening import run_screening
from flows.stages.training import run_training
from matformer.trained.catalogue import DEFAULT_MODEL
from storage.jobs.executors import LocalExecutor

STRUCTURE = ("id", "lattice", "numbers", "frac_coords")
ENERGY, GAP = "formation_energy_peratom", "optb88vdw_bandgap"


def write_library(path, rows, columns=None):
    """Rows as native Parquet, with the structure and `columns`, or all that they have."""
    table = pa.Table.from_pylist(rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table if columns is None else table.select([*STRUCTURE, *columns]), path)
    return str(path)


def scaled(row, factor, **changes):
    return row | {"lattice": [factor * value for value in row["lattice"]]} | changes


def screen(workspace, *libraries, models=(), executor=None, **options):
    """Keeps every candidate in the domain unless told otherwise, however good the model is."""
    usual = {"models": list(models) or DEFAULT_MODEL, "min_ewt": 0, "hull": []}
    request = ScreenRequest(library=list(libraries), workspace=workspace.root, **usual | options)
    steps = Pipeline(executor=lambda *_: nullcontext(executor or LocalExecutor()))
    return run_screening(request, steps).run


def train(workspace, source, target=ENERGY, **options):
    options = {"preset": "compact", "epochs": 1} | options
    request = TrainRequest(source, target, workspace=workspace.root, **options)
    return run_training(request, Pipeline()).outcome


def query(workspace, sql):
    """On the published file."""
    with duckdb.connect(workspace.database, read_only=True) as connection:
        return connection.execute(sql).fetchall()


def column(workspace, sql):
    return [row[0] for row in query(workspace, sql)]


def newest_rows(workspace):
    """The newest run's ranking and predictions, without what names the run."""
    newest = "run_id = (SELECT arg_max(run_id, finished_at) FROM runs)"
    return (
        query(workspace, "SELECT * EXCLUDE (run_id) FROM latest_rankings"),
        query(workspace, f"SELECT * EXCLUDE (run_id) FROM predictions WHERE {newest} ORDER BY ALL"),
    )


def files_under(folder):
    """Each file's time of change."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def spoil(path):
    """Flip bytes in the middle of a file, keeping its size and its footer."""
    content = bytearray(path.read_bytes())
    middle = len(content) // 3
    content[middle : middle + 16] = bytes(255 - byte for byte in content[middle : middle + 16])
    path.write_bytes(content)


def wait_until(condition, what, seconds=240, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(pause)
    return result


def clean_environment(**more):
    """For a subprocess, with none of the developer's own servers, keys or workspace."""
    own = ("PREFECT_", "MATFORMER_", "MP_API_", "DASK_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    kept |= {name: os.environ[name] for name in ("MATFORMER_WEIGHTS", "MATFORMER_WEIGHTS_MIRROR")}
    return kept | {"no_proxy": "127.0.0.1,localhost"} | more
