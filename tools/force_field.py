"""Fit a bundled force field's calibration again: `python -m tools.force_field nequix-oam`.

It is `matformer calibrate-force-field` on WBM's validation crystals, which no force field saw.
"""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import polars as pl
import typer

from flows.stages.force_field_calibration import calibrate_force_field
from flows.stages.force_fields import choose_force_field
from matformer.relaxation.calibration import FITTED
from storage.disk.workspace import Workspace
from storage.jobs.executors import LocalExecutor


def fit(
    force_field: str,
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
) -> None:
    with TemporaryDirectory() as folder:
        labelled, hulls = f"{folder}/val.parquet", [str(data / "mp_2022_hull.parquet")]
        pl.read_parquet(data / "wbm_2022.parquet").filter(split="val").write_parquet(labelled)
        choice, workspace = choose_force_field(force_field, "auto"), Workspace(f"{folder}/work")
        figures = calibrate_force_field(workspace, choice, labelled, LocalExecutor(), hulls=hulls)
        shutil.copyfile(figures.pop("file"), FITTED / f"{force_field}.json")
    print(figures)


if __name__ == "__main__":
    typer.run(fit)
