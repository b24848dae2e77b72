"""A SevenNet's weights as plain arrays, read out of the model that its makers' package builds.

Each part is measured by what it does to unit inputs, so none of e3nn's conventions of order, sign
or normalisation is repeated here. Features are laid out by degree l, then by component m, then by
channel; e3nn has the channel before the component.
"""

import warnings
from itertools import count, product, takewhile
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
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


class Weights(NamedTuple):
    cutoff: float  # Å
    rows: dict[int, int]  # of the arrays over elements, by atomic number
    embedding: Tensor  # (n_elements, n_channels)
    harmonics: list[Tensor]  # for each degree, (n_monomials, 2l + 1); see `monomials`
    layers: list[Layer]
    readout: Tensor  # (n_channels,)
    scale: Tensor  # (n_elements,) eV
    shift: Tensor  # (n_elements,) eV


def monomials(directions: Tensor, degree: int) -> list[Tensor]:
    """(..., 3) -> for each l up to `degree`, the 3^l products of l components."""
    powers = [torch.ones_like(directions[..., :1])]
    for _ in range(degree):
        powers.append((powers[-1][..., None] * directions[..., None, :]).flatten(-2))
    return powers


def read_weights(checkpoint: str) -> Weights:
    """`checkpoint` is the makers' name for one of those in their package."""
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.no_grad():
        warnings.simplefilter("ignore")  # e3nn's use of TorchScript
        from sevenn.util import load_checkpoint

        stored = load_checkpoint(checkpoint)
        parts = dict(stored.build_model().named_children())
        cutoff, rows = float(stored.config["cutoff"]), dict(stored.config["_type_map"])
        layers = takewhile(lambda n: f"{n}_convolution" in parts, count())
        hidden, energy = parts["reduce_input_to_hidden"], parts["reduce_hidden_to_energy"]
        with torch.jit.optimized_execution(False):
            return Weights(
                cutoff=cutoff,
                rows=rows,
                embedding=_matrices(parts["onehot_to_feature_x"])[0],
                harmonics=_harmonics(parts["edge_embedding"].spherical),
                layers=[_layer(parts, n, cutoff) for n in layers],
                readout=(_matrices(hidden)[0] @ _matrices(energy)[0])[:, 0],
                scale=parts["rescale_atomic_energy"].scale.detach(),
                shift=parts["rescale_atomic_energy"].shift.detach(),
            )


def _places(irreps: Any, degree: int) -> NDArray[np.int64]:
    """(n_channels, 2l + 1): where e3nn keeps the features of one degree."""
    spans = [
        span for span, part in zip(irreps.slices(), irreps, strict=True) if part.ir.l == degree
    ]
    places = [place for span in spans for place in range(span.start, span.stop)]
    return np.array(places, np.int64).reshape(-1, 2 * degree + 1)


def _matrices(module: Any) -> list[Tensor]:
    linear, found = module.linear, []
    for degree in range(min(linear.irreps_in.lmax, linear.irreps_out.lmax) + 1):
        given, made = (_places(i, degree)[:, 0] for i in (linear.irreps_in, linear.irreps_out))
        units = torch.zeros(len(given), linear.irreps_in.dim)
        units[range(len(given)), given] = 1
        found.append(linear(units)[:, made].contiguous())
    return found


def _harmonics(spherical: Any) -> list[Tensor]:
    directions = torch.randn(
        200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    directions /= directions.norm(dim=1, keepdim=True)
    values = spherical(directions)
    return [
        (torch.linalg.pinv(terms) @ values[:, degree**2 : (degree + 1) ** 2]).float()
        for degree, terms in enumerate(monomials(directions, spherical.lmax))
    ]


def _layer(parts: dict[str, Any], n: int, cutoff: float) -> Layer:
    convolution = parts[f"{n}_convolution"]
    mix, radial = convolution.convolution, _radial(parts["edge_embedding"], convolution, cutoff)
    paths, first_weight = [], 0
    for step in mix.instructions:
        n_channels, l_out = mix.irreps_in1[step.i_in1].mul, mix.irreps_out[step.i_out].ir.l
        paths.append(
            Path(
                l_in=mix.irreps_in1[step.i_in1].ir.l,
                l_edge=mix.irreps_in2[step.i_in2].ir.l,
                l_out=l_out,
                first_out=sum(p.mul for p in mix.irreps_out[: step.i_out] if p.ir.l == l_out),
                coupling=_coupling(mix, step),
                radial=radial[..., first_weight : first_weight + n_channels],
            )
        )
        first_weight += n_channels
    return Layer(
        own=_matrices(parts[f"{n}_self_connection_intro"]),
        before=_matrices(parts[f"{n}_self_interaction_1"]),
        paths=paths,
        after=[w / convolution.denominator for w in _matrices(parts[f"{n}_self_interaction_2"])],
        gain=parts[f"{n}_equivariant_gate"].gate.act_scalars.acts[0].cst,
    )


def _coupling(mix: Any, step: Any) -> Tensor:
    sides = (mix.irreps_in1, step.i_in1), (mix.irreps_in2, step.i_in2), (mix.irreps_out, step.i_out)
    sender, edge, out = (
        range(start := irreps.slices()[index].start, start + irreps[index].ir.dim)
        for irreps, index in sides
    )
    pairs = torch.tensor(list(product(sender, edge)))
    x, y = (torch.eye(irreps.dim)[pairs[:, k]] for k, (irreps, _) in enumerate(sides[:2]))
    made = mix(x, y, torch.ones(len(pairs), mix.weight_numel))
    return made[:, out].view(len(sender), len(edge), len(out))


def _radial(embedding: Any, convolution: Any, cutoff: float) -> Tensor:
    def weights(r: Tensor) -> Tensor:
        basis = embedding.basis_function(r) * embedding.cutoff_function(r)[:, None]
        return convolution.weight_nn(basis)

    knots = (KNOT_STEP * torch.arange(round(cutoff / KNOT_STEP) + 1)).clamp(min=KNOT_STEP)
    with torch.enable_grad():
        both = torch.autograd.functional.jvp(weights, knots, torch.full_like(knots, KNOT_STEP))
    return torch.stack(both, dim=1).detach()
