"""Periodic graph transformers for crystals.

>>> model = matformer.load("jarvis-formation-energy")
>>> frame = model.predict(structures)
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from matformer.errors import CrystalError, MatformerError

if TYPE_CHECKING:
    from matformer.trained.model import Model

__all__ = ["CrystalError", "MatformerError", "load"]


def load(model: str | Path | None = None, *, device: str = "auto") -> Model:
    """A bundled model by its name, or the model in a folder; `device` is auto, cpu or cuda."""
    from matformer.trained.catalogue import DEFAULT_MODEL, find_model

    folder = find_model(DEFAULT_MODEL if model is None else model)
    from matformer.trained.model import (
        Model,  # imports torch, which a mistyped name should not wait for
    )

    return Model(folder, device)
