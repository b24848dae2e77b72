"""The Python API, which `matformer` offers under its own name. It starts no server."""

from flows.api.functions import (
    calculate,
    check,
    generate,
    models,
    relax,
    screen,
    search,
    sql,
    train,
)
from flows.api.results import Screening, TrainedModel

__all__ = [
    "Screening",
    "TrainedModel",
    "calculate",
    "check",
    "generate",
    "models",
    "relax",
    "screen",
    "search",
    "sql",
    "train",
]
