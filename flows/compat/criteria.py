"""What the first release's programs give in place of a `ScreenRequest`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from flows.stages import preflight
from flows.stages.preflight import check_hull
from flows.stages.requests import DEFAULT_MIN_EWT, ScreenRequest
from matformer.numerics.hardware import Precision
from matformer.properties import Property
from storage.disk.registry import StoredModel
from storage.disk.runs import RunColumn
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace


class Criteria(NamedTuple):
    """What to keep, and in which order."""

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


def as_request(criteria: ScreenRequest | Criteria) -> ScreenRequest:
    return criteria.request() if isinstance(criteria, Criteria) else criteria


def check_request(
    workspace: Workspace,
    library: Snapshot,
    titles: Sequence[tuple[Property, str]],
    criteria: ScreenRequest | Criteria,
    checks: Mapping[str, RunColumn] = {},
) -> None:
    preflight.check_request(workspace, library, titles, as_request(criteria), checks)
