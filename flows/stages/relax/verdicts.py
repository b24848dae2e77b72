"""What is said of relaxed cells: their formation energy, and their rows in `relaxations`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from flows.stages.relax.store import Relaxer, crystals_in
from flows.stages.score.loaded import load_model
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.graph.builder import build_graphs
from matformer.numerics.hardware import Precision
from matformer.relaxation.calibration import combine, energy_calibration
from matformer.relaxation.descent import Termination
from matformer.trained.card import ModelCard, read_card
from matformer.trained.catalogue import GGA_MODEL, find_model
from matformer.trained.estimates import describe
from storage.published.schema import TABLES

IS_SOUND = pl.col("ending").is_in([str(ending) for ending in Termination if ending.is_sound])
# eV/atom. A force field this far under the network has fallen into a hole in its own surface.
MAX_UNDERCUT = 1.0
CRYSTALS_AT_ONCE = 2048


class Verdicts(NamedTuple):
    card: ModelCard  # under which the scores are read
    scores: pl.DataFrame  # a row for each sound relaxation
    table: pl.DataFrame  # a row for each relaxation, with the columns of `relaxations`


def score_cells(model: Path, cells: Crystals, precision: Precision, device: str) -> pl.DataFrame:
    loaded = load_model(model, device)
    parts = np.array_split(np.arange(len(cells)), len(cells) // CRYSTALS_AT_ONCE + 1)
    graphs = (build_graphs(cells.take(rows), loaded.card.graph) for rows in parts)
    return pl.concat(loaded.score(part, precision) for part in graphs)


def judge(guesses: pl.DataFrame, results: pl.DataFrame, relaxer: Relaxer) -> Verdicts:
    """`results` are those of `relax_guesses`. One that is not sound keeps its guess as its cell."""
    rows = results.with_columns(guesses["id"], guessed=crystals_in(guesses).volume_per_atom)
    sound = rows.filter(IS_SOUND)
    cells, card = crystals_in(sound), read_card(folder := find_model(GGA_MODEL))
    scores = score_cells(folder, cells, "exact", relaxer.device)
    figures = sound.select(
        "id",
        network_energy=scores["estimate"],
        force_field_energy=pl.lit(None, pl.Float64),
        volume_change=pl.Series(cells.volume_per_atom) / pl.col("guessed") - 1,
    )
    if opinions := energy_calibration(relaxer.name):
        energies = opinions.formation_energies(cells, sound["energy"].to_numpy())
        # The network overrates molecules that it never saw, whose energy is near 0 or above.
        floor = np.minimum(scores["estimate"].to_numpy(), 0) - MAX_UNDERCUT
        holes = energies < floor
        rows = _as_collapsed(guesses, rows, rows["id"].is_in(sound["id"].filter(holes).implode()))
        figures, scores, energies = figures.filter(~holes), scores.filter(~holes), energies[~holes]
        card, scores = opinions.card(card), combine(card, scores, energies, opinions.even_width)
        figures = figures.with_columns(force_field_energy=energies)
    promised = describe(card, scores).select("lower", "upper", formation_energy="value")
    table = rows.join(figures.hstack(promised), on="id", how="left", maintain_order="left")
    table = table.with_columns(
        force_field=pl.lit(relaxer.name), converged=pl.col("ending") == Termination.CONVERGED
    )
    return Verdicts(card, scores, table.select(list(TABLES["relaxations"].columns)[1:]))


def _as_collapsed(guesses: pl.DataFrame, results: pl.DataFrame, chosen: pl.Series) -> pl.DataFrame:
    instead = {name: pl.lit(guesses[name]) for name in STRUCTURE_SCHEMA.names} | {
        "ending": pl.lit(Termination.COLLAPSED.value),
        "message": pl.lit("The force field's energy is too far under the network's to be real."),
    }
    return results.with_columns(
        pl.when(chosen).then(value).otherwise(name).alias(name) for name, value in instead.items()
    )
