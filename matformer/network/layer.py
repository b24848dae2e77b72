"""One layer: attention over an atom's edges, then the atom's update."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from matformer.network.batch import Batch
from matformer.network.shape import NetworkShape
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

    def forward(self, x: Tensor, multiplicity: Tensor) -> Tensor:
        mean, variance = self.mean, self.variance
        if self.training:
            n_atoms = multiplicity.sum()
            share = (multiplicity / n_atoms)[:, None]
            mean = (share * x).sum(0)
            variance = (share * (x - mean).square()).sum(0)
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

    def forward(self, f: Tensor, e: Tensor, batch: Batch) -> Tensor:
        m = self.join(self.attention(f, e, batch)).float()
        return self.F(f) + silu(self.norm(m, batch.multiplicity))


class ResidualLayer(nn.Module):
    def __init__(self, shape: NetworkShape, attention: AttentionWeights) -> None:
        super().__init__()
        self.shape = shape
        self.attention = attention
        self.before = nn.LayerNorm(shape.width)
        self.join = nn.Linear(shape.n_heads * shape.head_width, shape.width)
        self.bn = WeightedBatchNorm(shape.width) if shape.update == "bn" else None
        if shape.hidden:
            self.between = nn.LayerNorm(shape.width)
            self.up = nn.Linear(shape.width, 2 * shape.hidden)
            self.down = nn.Linear(shape.hidden, shape.width)
        if shape.context:
            self.context = nn.Linear(shape.width, shape.width, bias=False)

    def forward(self, f: Tensor, e: Tensor, batch: Batch) -> Tensor:
        m = self.join(self.attention(self.before(f), e, batch) / 16)
        f = f + (m if self.bn is None else silu(self.bn(m.float(), batch.multiplicity)))
        if not self.shape.hidden:
            return f
        x = self.between(f)
        if self.shape.context:
            x = x + self.context(batch.mean(x)[batch.crystal])
        gate, value = self.up(x).chunk(2, dim=1)
        return f + self.down(silu(gate) * value)
