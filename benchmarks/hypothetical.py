"""Fit and cross-validate the correction for made-up crystals: `python -m benchmarks.hypothetical`.

It sees the validation split and the hypothetical crystals, and no test crystal.
"""

from itertools import product
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import typer

import matformer
from benchmarks.speed import print_table
from matformer.crystal.crystals import Crystals
from matformer.graph.builder import build_graphs
from matformer.numerics.arrays import Floats
from matformer.trained.card import ModelCard
from matformer.trained.estimates import calibrate
from matformer.trained.metrics import outcomes_of
from matformer.trust.hypothetical import Hypothetical, Tuning

THRESHOLDS = (0.02, 0.05, 0.1)
N_FOLDS = 5
SHIFTS = list(product(np.arange(8, 21) / 10, (0.1, 0.2, 0.3, 0.4), np.arange(4, 13) / 100))
SPREADS = np.arange(2, 13) / 100


class Scored(NamedTuple):
    scores: pl.DataFrame
    labels: Floats

    def only(self, rows: np.ndarray) -> "Scored":
        return Scored(self.scores.filter(rows), self.labels[rows])

    def mae(self, correction: Hypothetical) -> float:
        estimates = correction.corrected(self.scores)["estimate"].to_numpy()
        return float(np.abs(estimates - self.labels).mean())


def outcomes(card: ModelCard, tuning: Tuning, val: Scored, new: Scored) -> Floats:
    """Columns: the error, whether it is covered, and `p_within` at each threshold."""
    correction = Hypothetical.beside(val.scores, tuning)
    calibration, _ = calibrate(card.property, correction.corrected(val.scores), val.labels)
    card = card.model_copy(update={"calibration": calibration})
    each = [outcomes_of(card, correction.corrected(new.scores), new.labels, t) for t in THRESHOLDS]
    promises = [found.p_within for found in each]
    return np.column_stack([each[0].predicted - each[0].true, each[0].covered, *promises])


def shortfalls(found: Floats) -> Floats:
    """Realised minus promised: for the interval, then at each threshold."""
    within = np.abs(found[:, :1]) <= THRESHOLDS
    return np.append(found[:, 1].mean() - 0.9, (within - found[:, 2:]).mean(axis=0))


def fit(card: ModelCard, val: Scored, new: Scored, cost: float) -> Tuning:
    """The shift that errs least at that cost to `val`, then the spread that keeps its word best."""

    def mae(tuning: Tuning, scored: Scored) -> float:
        return scored.mae(Hypothetical.beside(val.scores, tuning))

    allowed = (1 + cost) * mae(Tuning(1, 1, 0, 0), val)
    shifts = [Tuning(float(onset), softness, float(lean), 0) for onset, softness, lean in SHIFTS]
    best = min((each for each in shifts if mae(each, val) <= allowed), key=lambda t: mae(t, new))
    spreads = (best._replace(spread=float(spread)) for spread in SPREADS)
    return min(spreads, key=lambda t: np.abs(shortfalls(outcomes(card, t, val, new))).max())


def main(
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
    model: str = "mp-formation-energy",
    cost: Annotated[float, typer.Option(help="How far the validation MAE may rise.")] = 0.1,
) -> None:
    loaded = matformer.load(model)
    card = loaded.card

    def scored(table: pa.Table) -> Scored:
        graphs = build_graphs(Crystals.from_arrow(table), card.graph)
        labels = table["formation_energy_per_atom"].to_numpy()
        return Scored(loaded.score(graphs, corrected=False), labels)

    val = scored(pq.read_table(data / "mp_2018.parquet", filters=[("split", "=", "val")]))
    new = scored(pq.read_table(data / "wbm_hypothetical.parquet"))
    fold = np.random.default_rng(0).permutation(len(new.labels)) % N_FOLDS
    held_out = [
        outcomes(card, fit(card, val, new.only(fold != each), cost), val, new.only(fold == each))
        for each in range(N_FOLDS)
    ]
    tuning, none = fit(card, val, new, cost), Tuning(1, 1, 0, 0)
    results = {
        "hypothetical, uncorrected": outcomes(card, none, val, new),
        "hypothetical, cross-validated": np.concatenate(held_out),
        "validation, uncorrected": outcomes(card, none, val, val),
        "validation": outcomes(card, tuning, val, val),
    }
    header = ["crystals", "MAE", "median error", "covered"]
    header += [f"within {limit}, promised" for limit in THRESHOLDS]
    print_table(header, [[name, *_figures(found)] for name, found in results.items()])
    print(tuning)


def _figures(found: Floats) -> list[str]:
    errors, promises = found[:, 0], zip(THRESHOLDS, found[:, 2:].mean(axis=0), strict=True)
    return [
        f"{np.abs(errors).mean():.4f}",
        f"{np.median(errors):.3f}",
        f"{found[:, 1].mean():.0%}",
        *(f"{np.mean(np.abs(errors) <= limit):.0%}, {chance:.0%}" for limit, chance in promises),
    ]


if __name__ == "__main__":
    typer.run(main)
