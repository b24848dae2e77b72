"""`matformer relax`: relaxing given crystals, and writing them as a library."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from flows.stages.rank.summary import describe_endings
from flows.stages.relax.shortlist import SURPRISING
from flows.stages.relax.store import Relaxer, crystals_in, relax_guesses
from flows.stages.relax.verdicts import judge, score_cells
from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.errors import MatformerError
from matformer.files import write_whole
from matformer.properties import MP_GGA
from matformer.trained.card import read_card
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL, find_model
from matformer.trained.estimates import describe
from storage.disk.shards import read_columns
from storage.disk.workspace import Workspace
from storage.intake.sources import SCALE_KEY, check_source, combine, fetch_source, require_crystals
from storage.jobs.executors import Executor

log = logging.getLogger(__name__)

FORCE_FIELD_KEY = "force_field"  # in the file's metadata: its energies are a model's, not DFT's


def relax_files(
    workspace: Workspace, sources: Sequence[str], output: Path, relaxer: Relaxer, executor: Executor
) -> pl.DataFrame:
    """Write a row for each usable crystal, and give those rows."""
    _check_output(output)
    for source in sources:
        check_source(source)
    relaxer.check()
    with workspace.in_use():
        library = combine(
            workspace, [fetch_source(workspace, each) for each in dict.fromkeys(sources)]
        )
        require_crystals(workspace, library)
        for each in (each for batch in library.batches(workspace) for each in batch.rejected):
            log.warning("Rejected %s: %s: %s", *each)
        names = ["id", "formula", *STRUCTURE_SCHEMA.names]
        shards = (pl.DataFrame(read_columns(path, names)) for path in library.paths(workspace))
        table = pl.concat(_relaxed(workspace, shard, relaxer, executor) for shard in shards)
    stated = {SCALE_KEY: MP_GGA, FORCE_FIELD_KEY: relaxer.name}
    with write_whole(output) as partial:
        pq.write_table(
            table.to_arrow().replace_schema_metadata(stated), partial, compression="zstd"
        )
    log.info("%s", describe_endings(relaxer.name, dict(table["ending"].value_counts().iter_rows())))
    return table


def _relaxed(
    workspace: Workspace, guesses: pl.DataFrame, relaxer: Relaxer, executor: Executor
) -> pl.DataFrame:
    model = find_model(GGA_UNRELAXED_MODEL)
    scores = score_cells(model, crystals_in(guesses), "exact", relaxer.device)
    expected = describe(read_card(model), scores)["upper"] + SURPRISING
    guesses = guesses.with_columns(ceiling=np.inf, expected=expected)
    results, _ = relax_guesses(workspace, guesses, relaxer, executor)
    table = judge(guesses, results, relaxer).table.insert_column(1, guesses["formula"])
    return table.hstack(guesses.select(pl.col(STRUCTURE_SCHEMA.names).name.prefix("initial_")))


def _check_output(output: Path) -> None:
    """Only an earlier file of relaxed cells is replaced, since that can be made again."""
    if output.suffix.lower() not in (".parquet", ".pq") or output.is_dir():
        raise MatformerError(
            f"The output is a Parquet file. Name one, such as {output.stem}.parquet."
        )
    try:
        is_free = not output.exists() or not output.stat().st_size
        is_free = is_free or FORCE_FIELD_KEY.encode() in (pq.read_metadata(output).metadata or {})
    except pa.ArrowException:
        is_free = False
    if not is_free:
        raise MatformerError(f"{output} exists and holds no relaxed cells. Name another file.")
