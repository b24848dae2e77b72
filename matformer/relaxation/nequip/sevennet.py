"""SevenNet's weights (Park et al. 2024), read out of the model that its makers' package builds.

Each part is measured by what it does to unit inputs, so none of e3nn's conventions of order, sign
or normalisation is repeated here. e3nn has the channel before the component.
"""

import warnings
from itertools import count, product, takewhile
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matformer.relaxation.nequip.weights import Layer, Path, Weights, as_polynomials, tabulated


def read_sevennet(checkpoint: str) -> Weights:
    """`checkpoint` is the makers' name for one of those in their package."""
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.no_grad():
        warnings.simplefilter("ignore")  # e3nn's use of TorchScript
        from sevenn.util import load_checkpoint

        stored = load_checkpoint(checkpoint)
        parts = dict(stored.build_model().named_children())
        cutoff, rows = float(stored.config["cutoff"]), dict(stored.config["_type_map"])
        layers = takewhile(lambda n: f"{n}_convolution" in parts, count())
        hidden, energy = parts["reduce_input_to_hidden"], parts["reduce_hidden_to_energy"]
        spherical = parts["edge_embedding"].spherical
        with torch.jit.optimized_execution(False):
            return Weights(
                cutoff=cutoff,
                rows=rows,
                embedding=_matrices(parts["onehot_to_feature_x"])[0],
                harmonics=as_polynomials(spherical, spherical.lmax),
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

    return tabulated(weights, cutoff)
