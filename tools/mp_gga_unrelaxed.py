"""The data and recipe of `mp-gga-formation-energy-unrelaxed`: label, learn, and go round."""

from collections.abc import Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import matformer
from matformer.choices import OFFLINE_FORCE_FIELD
from matformer.crystal.compositions import element_shares
from matformer.generation.guesses import guessed_examples
from matformer.graph.builder import build_graphs
from matformer.learning.examples import Examples, Shard
from matformer.learning.presets import PRESETS
from matformer.learning.request import TrainingRequest
from matformer.numerics.regression import least_deviations
from matformer.properties import MP_GGA, property_of
from matformer.relaxation.calibration import combine, energy_calibration
from matformer.relaxation.catalogue import open_force_field
from matformer.trained.card import ModelCard, TrainingSource
from matformer.trained.catalogue import (
    BUNDLED,
    GGA_MODEL,
    GGA_UNRELAXED_MODEL,
    UNRELAXED_MODEL,
    find_model,
)
from tools.calibrating import scores_of, write_calibrated
from tools.labelling import Labeller
from tools.mp_gga import COLUMNS, CREDIT
from tools.reference import ENERGY, crystals_of, hull_of_2022, read_set
from tools.relabelling import relabelled_mp
from tools.runs import train_with_progress

GRAPH = PRESETS["default"].graph.model_copy(update={"estimated_volume": True})
SOURCE = TrainingSource(
    name="guesses",
    energy_scale=MP_GGA,
    credit=f"{CREDIT}; NREL (Pandey et al. 2021), MIT; "
    "guesses model-labelled with SevenNet-0 (Park et al. 2024)",
)
N_MP, MAX_MP_ATOMS = 16_000, 24  # of the Materials Project's crystals, which are rebuilt as guesses
N_REBUILT_SHARDS = 8  # in a round; each round takes the next ones
RELAXED_SHARE = 0.3  # of the guesses, whose relaxed cells are shown too
NREL_TIMES = 2


class Round(NamedTuple):
    """Label these parts with the guesses that a model ranks high, then learn from all so far."""

    parts: range
    picker: int | None  # the round whose model picks; None for the model that never saw a failure
    epochs: int
    rate_share: float


ROUNDS = (
    Round(range(42), None, 2, 0.4),
    Round(range(0), 0, 4, 0.6),
    Round(range(100, 135), 0, 2, 0.35),
)


class Rounds:
    def __init__(self, data: Path, work: Path) -> None:
        self._data, self._work, self._folder = data, work, work / GGA_UNRELAXED_MODEL

    def model_of(self, number: int) -> Path:
        return self._folder / f"round-{number}" / "model"

    def run(self) -> ModelCard:
        labeller = Labeller(self._data, open_force_field(OFFLINE_FORCE_FIELD))
        for number, each in enumerate(ROUNDS):
            picker = matformer.load(
                UNRELAXED_MODEL if each.picker is None else self.model_of(each.picker)
            )
            for part in each.parts:
                labeller.label_part(part, picker, self._folder / "labels")
            self.learn(number)
        return self.bundle(len(ROUNDS) - 1)

    def learn(self, number: int) -> None:
        if self.model_of(number).exists():
            return
        request = TrainingRequest(
            name=GGA_UNRELAXED_MODEL,
            property=property_of(ENERGY),
            source=SOURCE,
            graph=GRAPH,
            epochs=ROUNDS[number].epochs,
            init=self.model_of(number - 1) if number else find_model(GGA_MODEL),
            rate_share=ROUNDS[number].rate_share,
            seed=number,
        )
        train_with_progress(self._shards(number), request, self.model_of(number).parent)

    def bundle(self, number: int) -> ModelCard:
        """Calibrated on generated guesses, which are what it will rank."""
        rows = self.generated(number).filter(split="val")
        splits = {"val": (crystals_of(rows, "initial_"), rows[ENERGY].to_numpy())}
        output = BUNDLED / GGA_UNRELAXED_MODEL
        return write_calibrated(self.model_of(number), output, hull_of_2022(self._data), splits)

    def generated(self, number: int) -> pl.DataFrame:
        """Labelled as `screen --relax` would judge their relaxed cells."""
        parts = [part for each in ROUNDS[: number + 1] for part in each.parts]
        rows = pl.read_parquet([self._folder / "labels" / f"part-{n:04}.parquet" for n in parts])
        rows = rows.filter(pl.col("ending").is_in(["converged", "too_high"]))
        cells, model, opinions = (
            crystals_of(rows),
            matformer.load(GGA_MODEL),
            energy_calibration(OFFLINE_FORCE_FIELD),
        )
        assert opinions
        own = opinions.formation_energies(cells, rows["energy"].to_numpy())
        both = combine(model.card, scores_of(model, cells), own, opinions.even_width)
        return rows.with_columns(both["estimate"].alias(ENERGY))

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
        """Crystals with DFT labels, as they are, rebuilt on others' cells, and displaced."""
        mp = [relabelled_mp(self._data, self._work), read_set(self._data, "mp_2022_extra")]
        small = pl.concat([rows.select(COLUMNS) for rows in mp], how="vertical_relaxed").filter(
            pl.col("numbers").list.len() <= MAX_MP_ATOMS, split="train"
        )
        made_up = (
            read_set(self._data, name).select(COLUMNS) for name in ("wbm_2022", "alexandria_2022")
        )
        rows = pl.concat([small.sample(N_MP, seed=0), *made_up], how="vertical_relaxed")
        rows = rows.filter(pl.col("split") != "test")
        labelled = crystals_of(rows), rows[ENERGY].to_numpy(), rows["split"].to_numpy()
        return list(guessed_examples(*labelled, GRAPH))

    def _shards(self, number: int) -> list[Shard]:
        """Joined into one, so that every batch mixes all kinds."""
        first = number * N_REBUILT_SHARDS
        rebuilt = [
            self.rebuilt[n % len(self.rebuilt)]() for n in range(first, first + N_REBUILT_SHARDS)
        ]
        real = [
            *_examples(self.generated(number), 1, number),
            *_examples(self.nrel, NREL_TIMES, number),
        ]
        return [cache(partial(Examples.concat, [*real, *rebuilt]))]


def _examples(rows: pl.DataFrame, times: int, seed: int) -> Iterator[Examples]:
    """The guesses, and some of the cells that the training ones relaxed to."""

    def of(part: pl.DataFrame, prefix: str) -> Examples:
        graphs = build_graphs(crystals_of(part, prefix), GRAPH)
        return Examples(graphs, part[ENERGY].to_numpy(), part["split"].to_numpy().astype(str))

    yield (guesses := of(rows, "initial_"))
    yield from [guesses.take(np.flatnonzero(guesses.split == "train"))] * (times - 1)
    yield of(rows.filter(split="train").sample(fraction=RELAXED_SHARE, seed=seed), "")
