"""What `storage.screening` and `storage.training` offered. Their records now build requests."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

from pydantic import BaseModel, create_model

from flows.stages.preflight import (
    check_hull,
    check_request,
    choose_hull,
    choose_models,
    warn_if_unrelaxed,
)
from flows.stages.rank.run import rank_library
from flows.stages.requests import DEFAULT_MIN_EWT, ScreenRequest, TrainRequest
from flows.stages.screening import log, run_screening
from flows.stages.steps import Steps
from flows.stages.train.job import Training, default_name
from matformer.numerics.hardware import Precision
from matformer.trained.catalogue import DEFAULT_MODEL
from storage.disk.registry import StoredModel
from storage.disk.runs import Run
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor, LocalExecutor

__all__ = [
    "DEFAULT_MIN_EWT",
    "Criteria",
    "Training",
    "TrainingOrder",
    "check_request",
    "choose_hull",
    "choose_models",
    "default_name",
    "log",
    "rank_library",
    "screen_libraries",
    "warn_if_unrelaxed",
]


class Criteria(NamedTuple):
    """What to keep, and in which order. The stages take it in place of a `ScreenRequest`."""

    ewt_threshold: float | None = None
    min_ewt: float = DEFAULT_MIN_EWT
    where: str | None = None
    order_by: str | None = None
    precision: Precision = "exact"
    hull: Sequence[str] = ()
    hull_column: str | None = None

    @property
    def hulls(self) -> list[str]:
        return list(self.hull)

    @property
    def relax(self) -> None:
        """Nothing is relaxed by these criteria."""

    def request(self, **more: Any) -> ScreenRequest:
        options: dict[str, Any] = self._asdict() | {"hull": self.hulls} | more
        return ScreenRequest(**options)

    def check(self) -> None:
        self.request()

    def check_hull(self, first: StoredModel | None) -> None:
        check_hull(self.request(), first)


def screen_libraries(
    workspace: Workspace,
    libraries: Sequence[str],
    models: Sequence[str] = (),
    criteria: Criteria | None = None,
    executor: Executor | None = None,
    device: str = "auto",
) -> Run:
    request = (criteria or Criteria()).request(
        source="",  # so that an empty list of libraries does not mean the Materials Project
        library=[str(library) for library in libraries],
        models=[str(model) for model in models] or DEFAULT_MODEL,
        device=device,
        workspace=workspace.root,
    )
    steps = Steps(executor=lambda *_: nullcontext(executor or LocalExecutor()))
    return run_screening(request, steps).run


class _Order(BaseModel):
    target: str

    def check(self) -> None:
        TrainRequest(**self.model_dump())


_ORDER_FIELDS: dict[str, Any] = {
    name: (option.type, option.default)
    for name, option in TrainRequest.options().items()
    if name not in ("source", "target", "workspace", "dask_scheduler")
}
# The stages take it in place of a `TrainRequest`.
TrainingOrder = create_model("TrainingOrder", __base__=_Order, __module__=__name__, **_ORDER_FIELDS)
