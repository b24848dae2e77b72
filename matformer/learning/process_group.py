"""The processes that train one model together, as one of them sees it."""

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor, nn


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, group: Any) -> Tensor:
        ctx.group, total = group, values.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, *d_total: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(d_total[0], ctx.group), None


@dataclass(frozen=True)
class ProcessGroup:
    """Every rank draws the same batches and takes a share of each.

    So all take the same number of steps, and a step does not depend on how many ranks there are.
    """

    rank: int = 0
    size: int = 1
    n_here: int = 1  # on this machine, whose cores they share
    group: Any = None

    @property
    def writes(self) -> bool:
        return self.rank == 0

    def share(self, n_edges: NDArray[np.int64]) -> NDArray[np.int64]:
        """This rank's crystals, which may be none. The largest goes first, to the lightest rank."""
        loads = [(0, rank) for rank in range(self.size)]
        owners = np.empty(len(n_edges), np.int64)
        for row in np.argsort(-n_edges, kind="stable"):
            load, owners[row] = lightest = loads[0]
            heapq.heapreplace(loads, (load + int(n_edges[row]), lightest[1]))
        return np.flatnonzero(owners == self.rank)

    def total(self, values: Tensor) -> Tensor:
        """Over the ranks, with its gradient."""
        return values if self.size == 1 else _Sum.apply(values, self.group)

    def agree(self, network: nn.Module) -> None:
        """Take the first rank's weights. Unlike devices round differently, and would drift."""
        for tensor in network.state_dict().values() if self.size > 1 else ():
            dist.broadcast(tensor, 0, group=self.group)


ALONE = ProcessGroup()
