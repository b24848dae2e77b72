"""Calibrating a trained model on candidates like those that it will rank, against a hull."""

import hashlib
import shutil
from pathlib import Path

import polars as pl

from matformer.crystal.crystals import Crystals
from matformer.graph.builder import build_graphs
from matformer.hull import Hull
from matformer.numerics.arrays import Floats
from matformer.trained.card import CARD_FILE, ModelCard, card_text
from matformer.trained.metrics import diagnostics_of, measure, outcomes_of
from matformer.trained.model import Model
from matformer.trained.recalibration import with_trust

Labelled = tuple[Crystals, Floats]


def scores_of(model: Model, crystals: Crystals) -> pl.DataFrame:
    return model.score(build_graphs(crystals, model.card.graph), corrected=False)


def write_calibrated(
    trained: Path, output: Path, hull: Hull, splits: dict[str, Labelled]
) -> ModelCard:
    """Fitted on `val`. The card's metrics become those of these splits."""
    model = Model(trained, "cpu")
    scored = {name: (scores_of(model, cells), labels) for name, (cells, labels) in splits.items()}
    levels = hull.decompose(splits["val"][0])["hull_energy"].to_numpy()
    card, last = with_trust(model.card, *scored["val"], levels), list(scored)[-1]
    digest = hashlib.sha256(card.model_dump_json().encode()).hexdigest()[:12]
    figures = {
        "model_id": f"{card.name}-{digest}",
        "metrics": {name: measure(card, *each) for name, each in scored.items()},
        "diagnostics": diagnostics_of(card, last, outcomes_of(card, *scored[last])),
    }
    card = card.model_copy(update=figures)
    shutil.copytree(trained, output, dirs_exist_ok=True)
    (output / CARD_FILE).write_text(card_text(card), encoding="utf-8")
    return card
