"""The flows that write one Parquet file: `generate`, `search`, `check` and `calculate`."""

from pathlib import Path

import polars as pl
from prefect import flow
from prefect.artifacts import create_markdown_artifact

from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from flows.stages.generating import GenerationOrder, generate_file
from flows.stages.on_files import run_calculation, run_check, run_search
from flows.stages.options import listed, spelled_out
from flows.stages.requests import (
    CalculateRequest,
    CheckRequest,
    FileRequest,
    GenerateRequest,
    SearchRequest,
)
from flows.train import TRAINING_STEPS
from matformer.errors import MatformerError
from storage.disk.workspace import Workspace


@flow(name="generate")
@to_run_log()
@spelled_out(GenerateRequest)
def generate(request: GenerateRequest) -> int:
    """Write a library of candidates: of systems, of formulas, or from given crystals."""
    order = GenerationOrder(
        listed(request.systems),
        request.prototypes,
        request.limit,
        request.subsystems,
        request.max_atoms,
        parents=listed(request.from_),
        replace=listed(request.replace),
        exclude=listed(request.exclude),
    )
    return generate_file(Workspace(request.workspace), order, _output(request))


@flow(name="search")
@to_run_log()
@spelled_out(SearchRequest)
def search(request: SearchRequest) -> int:
    """Find the lowest structures of formulas or systems."""
    return _told(_output(request), run_search(request, TRAINING_STEPS))


@flow(name="check")
@to_run_log()
@spelled_out(CheckRequest)
def check(request: CheckRequest) -> int:
    """Check given crystals' phonons, elasticity, voltage or window."""
    return _told(_output(request), run_check(request, TRAINING_STEPS))


@flow(name="calculate")
@to_run_log()
@spelled_out(CalculateRequest)
def calculate(request: CalculateRequest) -> int:
    """Place given crystals on a hull by DFT. The worker's environment says how pw.x is run."""
    return _told(_output(request), run_calculation(request, TRAINING_STEPS))


def _output(request: FileRequest | GenerateRequest) -> Path:
    if not request.output:
        raise MatformerError("A flow's results go into a file. Give the parameter output.")
    return Path(request.output).expanduser()


def _told(output: Path, rows: pl.DataFrame) -> int:
    create_markdown_artifact(bullet_list([f"Wrote {len(rows):,} rows to {output}."]))
    return len(rows)
