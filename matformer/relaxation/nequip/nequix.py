"""Nequix's weights (Koker et al. 2025), read from its makers' file with neither JAX nor e3nn.

A `.nqx` file is a line of JSON, then arrays as `numpy.save` writes them. All its features have the
parity of their degree, so each coupling is an integral of three harmonics, in any basis of them.
"""

import io
import json
import math
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.integrate import lebedev_rule
from scipy.special import sph_harm_y
from torch import Tensor
from torch.nn.functional import pad, silu

from matformer.relaxation.nequip.edge_loops import CHANNELS
from matformer.relaxation.nequip.weights import Layer, Path, Weights, as_polynomials, tabulated

SILU_GAIN = 1.6765648  # gives SiLU of a standard normal a mean square of 1


def read_nequix(content: bytes) -> Weights:
    file = io.BytesIO(content)
    config = json.loads(file.readline())
    arrays = (torch.from_numpy(np.load(file)) for _ in iter(int, 1))
    numbers, degree = sorted(config["atomic_numbers"]), config["lmax"]
    hidden = [int(part.partition("x")[0]) for part in config["hidden_irreps"].split("+")]
    widths = [[len(numbers)], *[hidden] * (config["n_layers"] - 1), hidden[:1]]
    lone_atoms = next(arrays)
    layers = [_layer(config, arrays, *widths[n : n + 2]) for n in range(config["n_layers"])]
    return Weights(
        cutoff=config["cutoff"],
        rows={number: row for row, number in enumerate(numbers)},
        embedding=torch.eye(len(numbers)),
        harmonics=as_polynomials(lambda directions: _harmonics(directions, degree), degree),
        layers=layers,
        readout=_matrices(arrays, 1)[0][:, 0],
        scale=torch.full_like(lone_atoms, config["scale"]),
        shift=lone_atoms + config["shift"],
        has_parity=True,
    )


def _layer(
    config: dict[str, Any], arrays: Iterator[Tensor], given: list[int], made: list[int]
) -> Layer:
    """`given` and `made` are the channels of each degree. The kernels need whole lanes of them."""
    perceptron = [next(arrays) for _ in range(config["radial_mlp_layers"] + 1)]
    radial = tabulated(lambda r: _radial(config, perceptron, r), config["cutoff"])
    before, after = _matrices(arrays, len(given)), _matrices(arrays, len(made))
    own, gains = _matrices(arrays, min(len(given), len(made))), [next(arrays) for _ in made]

    paths, first_weight = [], 0
    for l_out, matrix in enumerate(after):
        rows: list[Tensor] = []
        for l_in, l_edge in product(range(len(given)), range(config["lmax"] + 1)):
            if l_out in range(abs(l_in - l_edge), l_in + l_edge + 1, 2):
                n = given[l_in]
                weights = _in_lanes(radial[..., first_weight : first_weight + n])
                coupling = _coupling(l_in, l_edge, l_out)
                paths.append(Path(l_in, l_edge, l_out, sum(map(len, rows)), coupling, weights))
                rows.append(_in_lanes(matrix[:n].T).T)
                matrix, first_weight = matrix[n:], first_weight + n
        after[l_out] = torch.cat(rows) / math.sqrt(config["avg_n_neighbors"])
    return Layer(own, list(map(_in_lanes, before)), paths, after, SILU_GAIN, gains)


def _matrices(arrays: Iterator[Tensor], n_degrees: int) -> list[Tensor]:
    return [(each := next(arrays)) / math.sqrt(len(each)) for _ in range(n_degrees)]


def _in_lanes(channels: Tensor) -> Tensor:
    return pad(channels, (0, -channels.shape[-1] % CHANNELS))


def _radial(config: dict[str, Any], perceptron: list[Tensor], distance: Tensor) -> Tensor:
    """Bessel functions under a polynomial envelope, through a perceptron."""
    cutoff, p = config["cutoff"], config["radial_polynomial_p"]
    x = distance[:, None] / cutoff
    envelope = 1 - x**p * ((p + 1) * (p + 2) / 2 - p * (p + 2) * x + p * (p + 1) / 2 * x**2)
    waves = torch.sin(math.pi * x * torch.arange(1, config["radial_basis_size"] + 1))
    values = 2 / cutoff * waves / distance[:, None] * envelope
    for matrix in perceptron[:-1]:
        values = silu(values @ matrix)
    return values @ perceptron[-1]


def _harmonics(directions: Tensor, degree: int) -> Tensor:
    """Real, each with a mean square of 1 on the sphere."""
    x, y, z = directions.numpy().T
    columns = []
    for n in range(degree + 1):
        for m in range(-n, n + 1):
            values = sph_harm_y(n, abs(m), np.arccos(z), np.arctan2(y, x))
            columns.append((values.imag if m < 0 else values.real) * math.sqrt(1 + bool(m)))
    return torch.from_numpy(math.sqrt(4 * math.pi) * np.stack(columns, axis=1))


@cache
def _coupling(*degrees: int) -> Tensor:
    points, weights = map(torch.from_numpy, lebedev_rule(11))
    values = _harmonics(points.T, max(degrees))
    three = (values[:, n**2 : (n + 1) ** 2] for n in degrees)
    integrals = torch.einsum("p,pa,pb,pc->abc", weights, *three)
    return (integrals / integrals.norm() * math.sqrt(2 * degrees[2] + 1)).float()
