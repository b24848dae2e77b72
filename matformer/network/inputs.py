"""The first features of atoms and edges."""

import torch
from torch import Tensor, nn

from matformer.crystal.elements import MAX_NUMBER
from matformer.graph.angles import N_ANGLES, N_SITE
from matformer.network.atom_features import N_FEATURES
from matformer.network.batch import Batch
from matformer.network.shape import NetworkShape
from matformer.network.shape import bond_weight as bond_weight


def _gaussians(x: Tensor, stop: float, n: int, gamma: float) -> Tensor:
    """(n_edges,) -> (n_edges, n), centred from 0 to `stop`."""
    offsets = x[:, None] - torch.linspace(0, stop, n, device=x.device)
    # The floor keeps far Gaussians from denormal numbers, on which processors are slow.
    return offsets.square_().mul_(-gamma).clamp_(min=-30).exp_()


class PaperInputs(nn.Module):
    """An atom is its element's one-hot features; an edge is Gaussians of its length."""

    elements: Tensor

    def __init__(self, shape: NetworkShape) -> None:
        super().__init__()
        self.n_gaussians = shape.n_gaussians
        self.register_buffer("elements", torch.zeros(MAX_NUMBER + 1, N_FEATURES))
        self.atom = nn.Linear(N_FEATURES, shape.width)
        self.edge = nn.Sequential(
            nn.Linear(shape.n_gaussians, shape.edge_width),
            nn.Softplus(),
            nn.Linear(shape.edge_width, shape.edge_width),
        )

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        radial = _gaussians(batch.distance, 8.0, self.n_gaussians, (self.n_gaussians - 1) / 8)
        return self.atom(self.elements[batch.numbers]).float(), self.edge(radial)


class RichInputs(nn.Module):
    """Adds bond angles, and each bond's length beside the shortest bonds of its two atoms."""

    elements: Tensor

    def __init__(self, shape: NetworkShape) -> None:
        super().__init__()
        self.n_gaussians = shape.n_gaussians
        self.register_buffer("elements", torch.zeros(MAX_NUMBER + 1, N_FEATURES))
        self.atom = nn.Linear(N_FEATURES, shape.width)
        # Some elements share all their one-hot features; one never seen keeps to those alone.
        self.own = nn.Parameter(torch.zeros(MAX_NUMBER + 1, shape.width))
        self.pair = nn.Linear(shape.width, 2 * shape.edge_width)
        self.site = nn.Linear(N_SITE, shape.width, bias=False)
        self.radial = nn.Linear(shape.n_gaussians + N_ANGLES + 4, shape.edge_width)

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        with torch.autocast(batch.distance.device.type, enabled=False):
            f = (self.atom(self.elements) + self.own).index_select(0, batch.numbers)
            f = f + self.site(batch.sites - 0.5)
        r = batch.distance
        # Equal steps in 1 / (r + 2 Å) are fine among bonds and coarse among long self-edges.
        n = self.n_gaussians
        radial = _gaussians(2.7 / (r + 2), 1.0, n, 0.5 * (n - 1) ** 2)
        nearness = (batch.sites[:, N_ANGLES].exp()[batch.ends] / r).T  # (n_edges, 2), at most 1
        edge = torch.cat([radial, 2 * batch.angles, nearness**2, nearness**8], dim=1)
        e = nn.functional.silu(self.radial(edge))
        # One length means different things between different elements.
        as_sender, as_receiver = self.pair(f).float().chunk(2, dim=1)
        pair = (1 + as_sender).index_select(0, batch.ends[0])
        pair = pair + as_receiver.contiguous().index_select(0, batch.ends[1])
        return f, e * pair.to(e.dtype)
