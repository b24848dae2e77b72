"""Taking over the relaxations that an earlier release stored, so that none is computed again."""

from uuid import UUID

import numpy as np
import pyarrow as pa

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.refine.runner import folder_of
from matformer.crystal.crystals import Crystals
from matformer.energies.corrections import mp2020_corrections
from matformer.methods import cell_values
from matformer.methods.relaxation import Relaxation
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.catalogue import force_field_version
from storage.disk.engine import connect, scan
from storage.disk.results import read_results, write_results
from storage.disk.shards import KEY, key_array, usable_shards
from storage.disk.workspace import Workspace, file_name


def adopt_released(workspace: Workspace, guesses: Crystals, choice: ForceFieldChoice) -> None:
    """Those had corrections in their energies, and kept a lack of memory as the crystal's fault."""
    if choice.calculator is not None:
        return
    if not (old := usable_shards(workspace.relaxed / file_name(force_field_version(choice.name)))):
        return
    folder = folder_of(workspace, Relaxation(), choice)
    lacking = set(guesses.keys()) - set(read_results(workspace, folder, guesses.keys()))
    query = f"""
        FROM {scan(old)} WHERE {KEY} IN (FROM wanted) AND NOT regexp_matches(message, '(?i)memory')
    """
    with connect(workspace) as connection:
        connection.register("wanted", pa.table({KEY: key_array(sorted(lacking))}))
        table = connection.sql(
            f"SELECT * REPLACE ({KEY}::VARCHAR AS {KEY}) {query}"
        ).to_arrow_table()
    cells, rows = Crystals.from_arrow(table), table.to_pylist()
    corrections, shifts = np.zeros(len(rows)), np.full(len(rows), -np.inf)
    if calibration := energy_calibration(choice.name):
        corrections = mp2020_corrections(cells, "require_bound")
        shifts = calibration.formation_energies(cells, corrections)
    results = (
        cell_values(cells[c])
        | {name: row[name] for name in ("ending", "n_steps", "message")}
        | {"energy": row["energy"] - corrections[c], "ceiling": row["ceiling"] - shifts[c]}
        for c, row in enumerate(rows)
    )
    write_results(folder, [UUID(row[KEY]).bytes for row in rows], results)
