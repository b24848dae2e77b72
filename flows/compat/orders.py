"""The default orders as SQL, from before a run recorded its `Order`."""

from flows.stages.rank.order import GENERATED_ORDER, KEYS_WITH_RANGE, has_plausibility
from storage.disk.runs import RunHull
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace

RANGE_ORDERS: dict[str | bool, str] = {
    GENERATED_ORDER: KEYS_WITH_RANGE["plausibility"],
    True: KEYS_WITH_RANGE["stability"],
    False: KEYS_WITH_RANGE["value"],
}


def generated_order(workspace: Workspace, library: Snapshot, hull: RunHull | None) -> str | None:
    is_due = hull and not hull.relative and has_plausibility(workspace, library)
    return GENERATED_ORDER if is_due else None
