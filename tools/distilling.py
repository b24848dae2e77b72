"""The recipe of both `mp-gga` models: learn from Nequix's labels, go round, and finish on DFT's.

The teacher's energies never choose a model: the one for relaxed cells is validated on WBM and
Alexandria, and the one for guesses on NREL's guesses.
"""

from collections.abc import Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import matformer
from matformer.crystal.crystals import Crystals
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.learning.examples import Examples
from matformer.learning.presets import PRESETS
from matformer.learning.request import TrainingRequest
from matformer.properties import MP_GGA, property_of
from matformer.relaxation.published_weights import NEQUIX
from matformer.trained.card import ModelCard, TrainingSource
from matformer.trained.catalogue import BUNDLED, GGA_MODEL, GGA_UNRELAXED_MODEL
from tools.calibrating import scores_of, write_calibrated
from tools.guess_labels import GUESS_GRAPH, DftGuesses
from tools.labelling import GENERATED, Labeller
from tools.mp_gga import CREDIT, HYPOTHETICAL, bundle_relaxed, relaxed_rows, train_on_dft
from tools.reference import ENERGY, crystals_of, hull_of_2022, read_set
from tools.runs import train_with_progress

GRAPH = PRESETS["default"].graph
TAUGHT = f"{CREDIT}; crystals model-labelled with Nequix (Koker et al. 2025), MIT"
SOURCES = {
    GGA_MODEL: TrainingSource(name="mp-wbm-alexandria", energy_scale=MP_GGA, credit=TAUGHT),
    GGA_UNRELAXED_MODEL: TrainingSource(
        name="guesses", energy_scale=MP_GGA, credit=f"{TAUGHT}; NREL (Pandey et al. 2021), MIT"
    ),
}
PARTS = (range(16), range(100, 115))  # that each round labels
N_SURPRISES, MOST_SURPRISING = 5000, 0.15  # eV/atom above the hull
MAX_UNDERCUT = 1.0  # eV/atom under the hull; a lower label is a hole in the force field


class Course(NamedTuple):
    model: str
    start: str | None  # an earlier course; None for the model that knows only DFT's labels
    n_rounds: int  # of labelling that it learns from
    taught_share: float  # of those labels
    dft_share: float  # of the relaxed crystals with DFT's labels, or of the guesses made of them
    epochs: int
    rate_share: float


COURSES = {
    "relaxed-1": Course(GGA_MODEL, None, 1, 1, 0.2, 3, 0.5),
    "guesses-1": Course(GGA_UNRELAXED_MODEL, "relaxed-1", 1, 1, 0.1, 2, 0.5),
    "relaxed-2": Course(GGA_MODEL, "relaxed-1", 2, 1, 0.4, 10, 0.5),
    "relaxed-3": Course(GGA_MODEL, "relaxed-2", 2, 0.1, 1, 2, 0.1),
    "guesses-2": Course(GGA_UNRELAXED_MODEL, "relaxed-2", 2, 1, 0.2, 6, 0.5),
}
NREL_TIMES = 3


class Distillation:
    """Every part and every course is kept, so it resumes where it stopped."""

    def __init__(self, data: Path, work: Path) -> None:
        self._data, self._work, self._guesses = data, work, DftGuesses(data, work)

    def bundle_relaxed(self) -> ModelCard:
        return bundle_relaxed(self._data, self.trained("relaxed-3"))

    def bundle_unrelaxed(self) -> ModelCard:
        """Calibrated on generated guesses of held-out systems, which are what it will rank."""
        trained, rows = self.trained("guesses-2"), self.labels(len(PARTS)).filter(split="val")
        own = rows.filter(kind=GENERATED)
        rows = pl.concat([own, rows.filter(pl.col("kind") != GENERATED).head(len(own))])
        splits = {"val": (crystals_of(rows, "initial_"), rows[ENERGY].to_numpy())}
        output, hull = BUNDLED / GGA_UNRELAXED_MODEL, hull_of_2022(self._data)
        return write_calibrated(trained, output, hull, splits)

    def trained(self, name: str) -> Path:
        course, folder = COURSES[name], self._work / name
        if not (folder / "model").exists():
            is_relaxed, seed = course.model == GGA_MODEL, list(COURSES).index(name)
            start = self.trained(course.start) if course.start else None
            request = TrainingRequest(
                name=course.model,
                property=property_of(ENERGY),
                source=SOURCES[course.model],
                graph=GRAPH if is_relaxed else GUESS_GRAPH,
                epochs=course.epochs,
                init=start or train_on_dft(self._data, self._work),
                rate_share=course.rate_share,
                repeats=True,
                seed=seed,
            )
            taught = self.labels(course.n_rounds).filter(split="train")
            taught = taught.sample(fraction=course.taught_share, seed=seed)
            parts = (self._of_relaxed if is_relaxed else self._of_guesses)(taught, course.dft_share)
            # Joined into one, so that every batch mixes all kinds.
            train_with_progress([cache(partial(Examples.concat, list(parts)))], request, folder)
        return folder / "model"

    def labels(self, n_rounds: int) -> pl.DataFrame:
        paths = [path for number in range(n_rounds) for path in self.label_round(number)]
        return pl.read_parquet(paths).filter(
            pl.col("ending").is_in(["converged", "too_high"]),
            pl.col(ENERGY).is_finite(),
            pl.col(ENERGY) > pl.col("hull_energy") - MAX_UNDERCUT,
        )

    def label_round(self, number: int) -> list[Path]:
        """The bundled model of guesses picks the first round's, and lends no weights."""
        paths = {n: self._work / "labels" / f"part-{n:04}.parquet" for n in PARTS[number]}
        if lacking := [n for n, path in paths.items() if not path.exists()]:
            name = self.trained(f"guesses-{number}") if number else GGA_UNRELAXED_MODEL
            picker, surprises = matformer.load(name), self._surprises(number) if number else None
            for n in lacking:
                self._labeller.label_part(paths[n], n, picker, surprises)
        return list(paths.values())

    @cached_property
    def _labeller(self) -> Labeller:
        return Labeller(self._data, self._work, NEQUIX)

    def _surprises(self, n_rounds: int) -> Crystals:
        """The crystals near the hull on which the network and its teacher still differ most."""
        is_near = pl.col(ENERGY) < pl.col("hull_energy") + MOST_SURPRISING
        rows = self.labels(n_rounds).filter(is_near, split="train")
        model, cells = matformer.load(self.trained(f"relaxed-{n_rounds}")), crystals_of(rows)
        misses = (scores_of(model, cells)["estimate"] - rows[ENERGY]).abs()
        return cells.take(misses.arg_sort(descending=True).head(N_SURPRISES).to_numpy())

    def _of_relaxed(self, taught: pl.DataFrame, dft_share: float) -> Iterator[Examples]:
        known = relaxed_rows(self._data, self._work).filter(split="train")
        judges = (read_set(self._data, name, "val") for name in HYPOTHETICAL)
        for rows in (taught, known.sample(fraction=dft_share, seed=len(taught)), *judges):
            yield _examples(rows, "", GRAPH)

    def _of_guesses(self, taught: pl.DataFrame, dft_share: float) -> Iterator[Examples]:
        yield _examples(taught, "initial_", GUESS_GRAPH)
        yield _examples(taught.gather_every(10), "", GUESS_GRAPH)
        yield (real := _examples(self._guesses.nrel, "initial_", GUESS_GRAPH))
        yield from [real.take(np.flatnonzero(real.split == "train"))] * (NREL_TIMES - 1)
        shards = self._guesses.rebuilt
        yield from (shard() for shard in shards[: round(dft_share * len(shards))])


def _examples(rows: pl.DataFrame, prefix: str, graph: GraphSettings) -> Examples:
    graphs = build_graphs(crystals_of(rows, prefix), graph)
    return Examples(graphs, rows[ENERGY].to_numpy(), rows["split"].to_numpy().astype(str))
