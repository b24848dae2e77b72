from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from flows.cli.digits import in_float32_digits
from flows.cli.options import (
    MODEL_HELP,
    DeviceOption,
    PrecisionOption,
    ThresholdOption,
    WorkspaceOption,
)
from flows.cli.output import print_rows
from flows.messages import tell
from matformer.errors import MatformerError

if TYPE_CHECKING:
    import pyarrow as pa

CRYSTALS_PER_JOB = 256


def predict(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="Files, folders, globs or archives.")
    ],
    model: Annotated[str | None, typer.Option("--model", metavar="MODEL", help=MODEL_HELP)] = None,
    ewt_threshold: ThresholdOption = None,
    precision: PrecisionOption = "exact",
    device: DeviceOption = "auto",
    workspace: WorkspaceOption = None,
) -> None:
    """Print a prediction for each crystal. Nothing is stored."""
    from functools import partial
    from itertools import chain

    import polars as pl

    from flows.stages.score.loaded import load_model
    from matformer.crystal.crystals import Crystals
    from matformer.trained.catalogue import DEFAULT_MODEL
    from matformer.trained.estimates import threshold_for
    from storage.disk.registry import resolve_model
    from storage.disk.workspace import Workspace
    from storage.jobs.executors import in_threads
    from storage.readers import list_files

    folder, card = resolve_model(Workspace(workspace), model or DEFAULT_MODEL)
    threshold = threshold_for(card, ewt_threshold)
    for path in paths:
        list_files(path)

    def predict_part(table: pa.Table) -> pl.DataFrame:
        crystals, ids = Crystals.from_arrow(table), table["id"].to_pylist()
        return load_model(folder, device).predict_crystals(crystals, ids, threshold, precision)

    frames = in_threads(partial(predict_part, table) for table in _read(paths))
    first = next(frames, None)
    if first is None:
        raise MatformerError("Nothing could be scored. Give files of ordered, periodic crystals.")
    if not card.calibration.is_reliable:
        tell(f"Warning: {card.calibration.caution(card.name)}")
    rows = (row for each in chain([first], frames) for row in each.iter_rows())
    print_rows(first.columns, in_float32_digits(rows))


def _read(paths: list[str]) -> Iterator[pa.Table]:
    from matformer.numerics.hardware import n_cores
    from storage.readers import read_path

    n_skipped = 0
    for path in paths:
        for batch in read_path(path, n_workers=n_cores()):
            n_skipped += batch.n_skipped
            for rejection in batch.rejected:
                tell(f"Rejected {rejection.id}: {rejection.reason}: {rejection.message}")
            for start in range(0, len(batch.table), CRYSTALS_PER_JOB):
                yield batch.table.slice(start, CRYSTALS_PER_JOB)
    if n_skipped:
        tell(f"Passed over {n_skipped:,} other files.")
