"""A team that `torchrun` started, on one machine or several.

Every process runs the same program. The first does all of it, and sends the others what to train;
they read nothing of their own and write nothing.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

from matformer.errors import MatformerError
from matformer.numerics.gpu_faults import reporting_gpu_faults

if TYPE_CHECKING:
    from matformer.learning.assignment import Assignment
    from matformer.learning.fitting import Progress

T = TypeVar("T")

LONGEST_WAIT = timedelta(days=7)  # of the others, while the first fetches and builds graphs

_is_leading = False


def n_started() -> int:
    """How many processes torchrun started; 1 without it."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def is_follower() -> bool:
    return n_started() > 1 and os.environ["RANK"] != "0"


def is_leading() -> bool:
    return _is_leading


def run_on_first(work: Callable[[], T]) -> T:
    """The others train with it meanwhile, and all get its result."""
    global _is_leading
    if n_started() == 1:
        return work()
    import torch.distributed as dist

    from matformer.learning.assignment import Assignment

    if not dist.is_initialized():
        dist.init_process_group("gloo", timeout=LONGEST_WAIT)
    if is_follower():
        with _reporting_lost_ranks():
            while isinstance(message := _from_first(None), Assignment):
                _carry_out(message, lambda _: None)
        return message
    _is_leading = True
    try:
        return _from_first(work())  # if it fails, torchrun ends the others
    finally:
        _is_leading = False


def train_with_followers(assignment: Assignment, on_progress: Callable[[Progress], None]) -> None:
    with _reporting_lost_ranks():
        _carry_out(_from_first(assignment), on_progress)


def _carry_out(assignment: Assignment, on_progress: Callable[[Progress], None]) -> None:
    place, n_here = (int(os.environ[name]) for name in ("LOCAL_RANK", "LOCAL_WORLD_SIZE"))
    assignment.carry_out(place, n_here, on_progress)


def _from_first(message: Any) -> Any:
    import torch.distributed as dist

    box = [message]
    dist.broadcast_object_list(box, 0)
    return box[0]


@contextmanager
def _reporting_lost_ranks() -> Iterator[None]:
    from matformer.learning.local_ranks import is_lost_peer

    try:
        with reporting_gpu_faults():
            yield
    except RuntimeError as error:
        if not is_lost_peer(error):
            raise
        raise MatformerError(
            f"Rank {os.environ['RANK']} lost contact with another. Run again to resume from the "
            "checkpoint, on any number of devices."
        ) from None
