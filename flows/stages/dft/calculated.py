"""Which candidates have a DFT energy already, so that an export can pass over them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flows.stages.rank.references import FORMATION_ENERGY
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.crystal.formulas import formulas
from matformer.files import write_whole
from storage.disk.runs import Run
from storage.disk.shards import KEY, key_array, read_columns
from storage.disk.workspace import Workspace, file_name
from storage.intake.sources import stored_snapshot

GUESS = [f"initial_{name}" for name in STRUCTURE_SCHEMA.names]
_KEPT = ["id", FORMATION_ENERGY, *GUESS]

# SQL that is true of a candidate, whose `twin` is its `known_as`, given the table `calculated`. A
# library that is generated again may differ in its last digits, and guesses relax to one crystal.
IS_CALCULATED = f"""(
    {KEY} IN (SELECT {KEY} FROM calculated)
    OR [id, formula, volume_per_atom::FLOAT::VARCHAR]
        IN (SELECT [id, formula, volume::FLOAT::VARCHAR] FROM calculated)
    OR (relaxed AND twin IS NOT NULL AND [twin, formula] IN (SELECT [id, formula] FROM calculated))
) IS true"""


def remember(workspace: Workspace, output: Path, results: pa.Table) -> None:
    name = f"{file_name(str(output.resolve()))}.parquet"
    with write_whole(workspace.calculations / "collected" / name) as partial:
        pq.write_table(results.select(_KEPT), partial)


def calculated_guesses(workspace: Workspace, run: Run) -> pa.Table:
    """What was collected in this workspace, or elsewhere and then given to the run's hull."""
    ids, cells = [], []
    for table in (*_collected_here(workspace), *_in_hull(workspace, run)):
        table = table.drop_null()
        crystals = Crystals.from_arrow(table.select(GUESS).rename_columns(STRUCTURE_SCHEMA.names))
        ids += table["id"].to_pylist()
        cells += [crystals[row] for row in range(len(crystals))]
    guesses = Crystals.stack(cells)
    return pa.table(
        {
            "id": pa.array(ids, pa.string()),
            "formula": pa.array(formulas(guesses).to_list() if cells else [], pa.string()),
            "volume": guesses.volume_per_atom,
            KEY: key_array(guesses.keys()),
        }
    )


def _collected_here(workspace: Workspace) -> Iterator[pa.Table]:
    for path in sorted(workspace.calculations.glob("collected/*.parquet")):
        with suppress(pa.ArrowException, OSError):  # collecting writes it again
            yield pq.ParquetFile(path).read()


def _in_hull(workspace: Workspace, run: Run) -> Iterator[pa.Table]:
    for used in run.settings.hull.references if run.settings.hull else ():
        source = stored_snapshot(workspace, used.name)
        # `folder` tells a file of `collect` from one of `relax`.
        is_collected = source and {"folder", *_KEPT[1:]} <= source.columns.keys()
        if source and is_collected and source.is_whole(workspace):
            yield from (read_columns(path, _KEPT) for path in source.paths(workspace))
