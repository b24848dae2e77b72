"""The weights of a NequIP network as plain arrays.

Features are laid out by degree l, then by component m, then by channel.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

KNOT_STEP = 0.05  # Å between the knots of the radial functions


class Path(NamedTuple):
    """Channel by channel, a sender's degree `l_in` and a bond's `l_edge` give degree `l_out`."""

    l_in: int
    l_edge: int
    l_out: int
    first_out: int  # its first channel among all of degree `l_out`
    coupling: Tensor  # (2 l_in + 1, 2 l_edge + 1, 2 l_out + 1)
    radial: Tensor  # (n_knots, 2, n_channels): the weight, and its change over one step


class Layer(NamedTuple):
    """Each list has a matrix (channels in, channels out) for each degree."""

    own: list[Tensor]  # past the convolution
    before: list[Tensor]
    paths: list[Path]
    after: list[Tensor]
    gain: float  # of the SiLU on scalars and gates
    norm: list[Tensor] | None = None  # (n_channels,) for each degree: gains after an RMS norm


class Weights(NamedTuple):
    cutoff: float  # Å
    rows: dict[int, int]  # of the arrays over elements, by atomic number
    embedding: Tensor  # (n_elements, n_channels)
    harmonics: list[Tensor]  # for each degree, (n_monomials, 2l + 1); see `monomials`
    layers: list[Layer]
    readout: Tensor  # (n_channels,)
    scale: Tensor  # (n_elements,) eV
    shift: Tensor  # (n_elements,) eV
    has_parity: bool = False  # a crystal and its mirror image get the same energy


def monomials(directions: Tensor, degree: int) -> list[Tensor]:
    """(..., 3) -> for each l up to `degree`, the 3^l products of l components."""
    powers = [torch.ones_like(directions[..., :1])]
    for _ in range(degree):
        powers.append((powers[-1][..., None] * directions[..., None, :]).flatten(-2))
    return powers


def as_polynomials(spherical: Callable[[Tensor], Tensor], degree: int) -> list[Tensor]:
    """`Weights.harmonics`, of a function that gives all of them at unit vectors."""
    directions = torch.randn(
        200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    directions /= directions.norm(dim=1, keepdim=True)
    values = spherical(directions)
    return [
        (torch.linalg.pinv(terms) @ values[:, n**2 : (n + 1) ** 2]).float()
        for n, terms in enumerate(monomials(directions, degree))
    ]


def tabulated(radial: Callable[[Tensor], Tensor], cutoff: float) -> Tensor:
    """`Path.radial`, of a function from distances to weights."""
    knots = (KNOT_STEP * torch.arange(round(cutoff / KNOT_STEP) + 1)).clamp(min=KNOT_STEP)
    with torch.enable_grad():
        both = torch.autograd.functional.jvp(radial, knots, torch.full_like(knots, KNOT_STEP))
    return torch.stack(both, dim=1).detach()
