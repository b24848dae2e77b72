"""The Python API, which `matformer` offers under its own name. It starts no server."""

from flows.api.functions import generate, models, screen, sql, train
from flows.api.results import Screening, TrainedModel

__all__ = ["Screening", "TrainedModel", "generate", "models", "screen", "sql", "train"]
