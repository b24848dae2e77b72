"""`torch.optim.Muon`, with matrices of one shape orthogonalised together.

Ours are small, so that one at a time they would cost a third of each training step.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al., "Muon", 2024
N_ITERATIONS = 5


def orthogonalise(matrices: Tensor) -> Tensor:
    """(n, rows, columns) with rows <= columns: the same, with all singular values near 1."""
    a, b, c = NEWTON_SCHULZ
    x = matrices / torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(N_ITERATIONS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    """Steps are scaled to the size of AdamW's, so that both can share a rate."""

    def __init__(self, matrices: Iterable[Tensor], weight_decay: float, dtype: torch.dtype) -> None:
        super().__init__(matrices, {"lr": 0.0, "weight_decay": weight_decay})
        self._dtype = dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        alike = defaultdict(list)
        for weight in group["params"]:
            state = self.state[weight]
            if not state:
                state["momentum"] = torch.zeros_like(weight)
            nesterov = weight.grad.lerp(
                state["momentum"].lerp_(weight.grad, 1 - MOMENTUM), MOMENTUM
            )
            pair = (
                (weight.T, nesterov.T) if weight.shape[0] > weight.shape[1] else (weight, nesterov)
            )
            alike[pair[0].shape].append(pair)
        for (_, longer), pairs in alike.items():
            weights, directions = zip(*pairs, strict=True)
            steps = orthogonalise(torch.stack(directions).to(self._dtype))
            for weight, step in zip(weights, steps, strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(step, alpha=group["lr"] * 0.2 * math.sqrt(longer))
