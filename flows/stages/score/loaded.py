"""Models in memory: each is loaded once in a process, and shared by its threads."""

from __future__ import annotations

import sys
import threading
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from matformer.numerics.hardware import use_threads

if TYPE_CHECKING:
    from matformer.trained.model import Model

_loading = threading.Lock()


def load_model(folder: Path, device: str) -> Model:
    """For a job: the calling thread is set to use one core."""
    with _loading:
        model = _loaded(folder, device)
        if "torch" in sys.modules:
            use_threads(1)
        return model


@lru_cache(maxsize=32)
def _loaded(folder: Path, device: str) -> Model:
    from matformer.trained.model import Model

    return Model(folder, device=device)
