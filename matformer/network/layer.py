"""One layer: attention over an atom's edges, then the atom's update."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from matformer.network.batch import Batch
from matformer.network.shape import USUAL_DEGREE, NetworkShape
from matformer.network.weights import AttentionWeights


class WeightedBatchNorm(nn.Module):
    """BatchNorm over atoms, where a node counts as often as the atoms that it stands for."""

    mean: Tensor
    variance: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(width)), nn.Parameter(torch.zeros(width))
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("variance", torch.ones(width))
        self.total: Callable[[Tensor], Tensor] = torch.clone  # over the devices that share a batch

    def forward(self, x: Tensor, multiplicity: Tensor) -> Tensor:
        mean, variance = self.mean, self.variance
        if self.training:
            n_atoms = self.total(multiplicity.sum())
            share = (multiplicity / n_atoms)[:, None]
            mean = self.total((share * x).sum(0))
            variance = self.total((share * (x - mean).square()).sum(0))
            with torch.no_grad():
                self.mean.lerp_(mean, 0.1)
                self.variance.lerp_(variance * n_atoms / (n_atoms - 1).clamp(min=1), 0.1)
        scale = self.weight * torch.rsqrt(variance + 1e-5)
        return torch.addcmul(self.bias - mean * scale, x, scale)


class PaperLayer(nn.Module):
    """f_i ← F f_i + SiLU(BatchNorm(m_i)), after a linear map has joined the heads."""

    def __init__(self, shape: NetworkShape, attention: AttentionWeights) -> None:
        super().__init__()
        self.attention = attention
        self.join = nn.Linear(shape.n_heads * shape.head_width, shape.width)
        self.norm = WeightedBatchNorm(shape.width)
        self.F = nn.Linear(shape.width, shape.width)

    def forward(self, f: Tensor, e: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        m, _ = self.attention(f, e, batch)
        return self.F(f) + silu(self.norm(self.join(m).float(), batch.multiplicity)), e


class ResidualLayer(nn.Module):
    """The same attention in a transformer's block, with edges that remember their messages.

    f_i  ← f_i + J m_i, where the attention reads LayerNorm(f)
    e_ij ← e_ij + M m_ij
    x_i  = LayerNorm(f_i) + C (the mean of that over the crystal)
    f_i  ← f_i + D (SiLU(A x_i) ∘ B x_i)

    The mean lets charge balance, which is a fact of the whole cell, reach every atom at once.
    """

    def __init__(self, shape: NetworkShape, attention: AttentionWeights) -> None:
        super().__init__()
        width = shape.width
        self.attention = attention
        self.before, self.between = nn.LayerNorm(width), nn.LayerNorm(width)
        self.J = nn.Linear(shape.n_heads * shape.head_width, width)
        self.C = nn.Linear(width, width, bias=False)
        self.AB = nn.Linear(width, 2 * width)
        self.D = nn.Linear(width, width)

    def forward(self, f: Tensor, e: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        m, sent = self.attention(self.before(f), e, batch)
        f = f + self.J(m / USUAL_DEGREE)
        x = self.between(f)
        x = x + self.C(batch.mean(x).index_select(0, batch.crystal))
        gate, value = self.AB(x).chunk(2, dim=1)
        return f + self.D(silu(gate) * value), e + sent
