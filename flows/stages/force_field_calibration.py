"""`matformer calibrate-force-field`: putting a force field's energies on the scale `mp-gga`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.references import open_hull
from flows.stages.rank.scales import check_one_scale
from flows.stages.rank.stability import build_hull
from flows.stages.refine.cells import as_library, crystals_in, scores_of
from flows.stages.refine.relax import relax_rows
from flows.stages.refine.shortlist import IS_SOUND
from matformer.choices import OFFLINE_FORCE_FIELD
from matformer.errors import MatformerError
from matformer.files import write_whole
from matformer.properties import MP_GGA
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.fitting import fit_energies
from matformer.trained.catalogue import GGA_MODEL
from matformer.trust.calibration import ENOUGH_LABELS
from storage.disk.engine import connect, scan
from storage.disk.registry import bundled_model
from storage.disk.workspace import Workspace
from storage.intake.sources import Fetch, check_source, fetch_source
from storage.jobs.executors import Executor

MAX_CRYSTALS = 3000  # more make no better fit


def calibrate_force_field(
    workspace: Workspace,
    choice: ForceFieldChoice,
    source: str,
    executor: Executor,
    *,
    target: str | None = None,
    hulls: Sequence[str] = (),
    fetch: Fetch = fetch_source,
) -> dict[str, Any]:
    """Relax labelled crystals, and keep the fit in the workspace. Gives its figures."""
    for each in (source, *hulls):
        check_source(each)
    check_one_scale({"a relaxed crystal": MP_GGA}, [source, *hulls], f"Give energies on {MP_GGA}.")
    with workspace.in_use():
        fetched = partial(fetch, workspace)
        labelled = open_hull(workspace, [source], target, fetched)
        if not (labelled and labelled.with_structures):
            raise MatformerError(f"{source} has no structures. Give crystals with DFT's energies.")
        [(library, _)] = [reference] = labelled.references
        cells_given = scan(library.paths(workspace))
        query = f"""
            SELECT id, energy AS label, lattice, numbers, frac_coords
            FROM (SELECT id, energy, crystal_key FROM ({reference.rows(workspace)}))
            JOIN (SELECT id, lattice, numbers, frac_coords FROM {cells_given}) USING (id)
            QUALIFY row_number() OVER (PARTITION BY crystal_key ORDER BY id) = 1
            ORDER BY crystal_key LIMIT {MAX_CRYSTALS}
        """
        with connect(workspace) as connection:
            given = connection.sql(query).pl()
        rows, _ = relax_rows(workspace, given, choice, executor)
        rows = rows.with_columns(given["label"]).filter(IS_SOUND)
        if (n_distinct := rows.select(pl.col("energy").round(4).n_unique()).item()) < ENOUGH_LABELS:
            raise MatformerError(
                f"{choice.name} relaxed {n_distinct} distinct crystals of {source}. "
                f"Give at least {ENOUGH_LABELS} that it can handle, at best a thousand."
            )
        model, cells = bundled_model(workspace, GGA_MODEL), crystals_in(rows)
        scores = scores_of(
            workspace, as_library(workspace, library, rows), model, executor, choice.device
        )
        sources = open_hull(workspace, hulls, None, fetched)
        levels = sources and build_hull(workspace, sources).decompose(cells)["hull_energy"]
        usual = energy_calibration(choice.name) or energy_calibration(OFFLINE_FORCE_FIELD)
        fitted, errors = fit_energies(
            cells,
            rows["energy"].to_numpy(),
            rows["label"].to_numpy(),
            usual.offsets if usual else {},
            (model.card, scores),
            None if levels is None else np.asarray(levels),
        )
        with write_whole(path := choice.calibration_file(workspace)) as unfinished:
            unfinished.write_text(fitted.model_dump_json() + "\n", encoding="utf-8")
    figures = {f"mae_{name}": value for name, value in errors.items()}
    return {"force_field": choice.name, "n": len(rows), **figures, "file": path}
