"""The flows that write one Parquet file: `generate`, `search`, `relax`, `check` and `calculate`."""

from pathlib import Path

import polars as pl
from prefect import flow
from prefect.artifacts import create_markdown_artifact

from flows.messages import to_run_log
from flows.runtime.artifacts import bullet_list
from flows.stages.on_files import (
    require_energies,
    run_calculation,
    run_check,
    run_generation,
    run_relaxation,
    run_search,
)
from flows.stages.options import spelled_out
from flows.stages.requests import (
    CalculateRequest,
    CheckRequest,
    FileRequest,
    GenerateRequest,
    RelaxRequest,
    SearchRequest,
)
from flows.train import FLOW_PIPELINE
from matformer.errors import MatformerError


@flow(name="generate")
@to_run_log()
@spelled_out(GenerateRequest)
def generate(request: GenerateRequest) -> int:
    """Write a library of candidates: of systems, of formulas, or from given crystals."""
    _output(request)
    return run_generation(request, FLOW_PIPELINE)


@flow(name="search")
@to_run_log()
@spelled_out(SearchRequest)
def search(request: SearchRequest) -> int:
    """Find the lowest structures of formulas or systems."""
    return _told(_output(request), run_search(request, FLOW_PIPELINE))


@flow(name="relax")
@to_run_log()
@spelled_out(RelaxRequest)
def relax(request: RelaxRequest) -> int:
    """Relax given crystals with a force field, and write them with their formation energies."""
    return _told(_output(request), run_relaxation(request, FLOW_PIPELINE))


@flow(name="check")
@to_run_log()
@spelled_out(CheckRequest)
def check(request: CheckRequest) -> int:
    """Check given crystals' phonons, elasticity, voltage or window."""
    return _told(_output(request), run_check(request, FLOW_PIPELINE))


@flow(name="calculate")
@to_run_log()
@spelled_out(CalculateRequest)
def calculate(request: CalculateRequest) -> int:
    """Place given crystals on a hull by DFT. The worker's environment says how pw.x is run."""
    output, rows = _output(request), run_calculation(request, FLOW_PIPELINE)
    require_energies(rows)
    return _told(output, rows)


def _output(request: FileRequest | GenerateRequest) -> Path:
    if not request.output:
        raise MatformerError("A flow's results go into a file. Give the parameter output.")
    return Path(request.output).expanduser()


def _told(output: Path, rows: pl.DataFrame) -> int:
    create_markdown_artifact(bullet_list([f"Wrote {len(rows):,} rows to {output}."]))
    return len(rows)
