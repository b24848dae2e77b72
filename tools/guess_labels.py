"""Guesses that have DFT's labels: NREL's real ones, and relaxed crystals made to look like them."""

from functools import cached_property
from pathlib import Path

import polars as pl

import matformer
from matformer.crystal.compositions import element_shares
from matformer.generation.guesses import guessed_examples
from matformer.learning.examples import Shard
from matformer.learning.presets import PRESETS
from matformer.numerics.regression import least_deviations
from matformer.trained.catalogue import GGA_MODEL
from tools.calibrating import scores_of
from tools.mp_gga import COLUMNS, HYPOTHETICAL
from tools.reference import ENERGY, crystals_of, from_our_elements, read_set
from tools.relabelling import relabelled_mp

GUESS_GRAPH = PRESETS["default"].graph.model_copy(update={"estimated_volume": True})
N_MP, MAX_MP_ATOMS = 16_000, 24  # of the Materials Project's crystals, which are rebuilt as guesses


class DftGuesses:
    def __init__(self, data: Path, work: Path) -> None:
        self._data, self._work = data, work

    @cached_property
    def nrel(self) -> pl.DataFrame:
        """NREL's total energies, moved onto the scale by a constant for each element."""
        rows = read_set(self._data, "nrel_guesses").filter(pl.col("split") != "test")
        low = rows.filter(pl.col("energy_above_best_polymorph") < 0.15, split="train")
        cells = crystals_of(low)
        misses = scores_of(matformer.load(GGA_MODEL), cells)["estimate"] - low["energy_per_atom"]
        offsets = least_deviations(element_shares(cells), misses.to_numpy())
        moved = rows["energy_per_atom"] + element_shares(crystals_of(rows)) @ offsets
        return rows.with_columns(moved.alias(ENERGY))

    @cached_property
    def rebuilt(self) -> list[Shard]:
        """Training crystals as they are, rebuilt on others' cells, and displaced."""
        mp = [relabelled_mp(self._data, self._work), read_set(self._data, "mp_2022_extra")]
        small = pl.concat([rows.select(COLUMNS) for rows in mp], how="vertical_relaxed").filter(
            pl.col("numbers").list.len() <= MAX_MP_ATOMS, split="train"
        )
        made_up = (read_set(self._data, name, "train").select(COLUMNS) for name in HYPOTHETICAL)
        known = from_our_elements(self._data, small.sample(N_MP, seed=0))
        rows = pl.concat([known, *made_up], how="vertical_relaxed")
        labelled = crystals_of(rows), rows[ENERGY].to_numpy(), rows["split"].to_numpy()
        return list(guessed_examples(*labelled, GUESS_GRAPH))
