"""A NequIP network and its gradient in compiled kernels, for a processor.

Of equivalent atoms only one is computed, and of its equivalent bonds only one. No sum depends on
the other cells of a batch, so neither does any answer.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from matformer.network.fused.products import PADDING, aligned, pack
from matformer.numerics.ragged import offsets_of
from matformer.numerics.simd import LANES, Array
from matformer.relaxation.force_field import Cell
from matformer.relaxation.nequip import atom_kernels, kernels
from matformer.relaxation.nequip.bonds import Bonds, distinct_bonds
from matformer.relaxation.nequip.convolution import FusedConvolution
from matformer.relaxation.nequip.harmonics import Harmonics
from matformer.relaxation.nequip.weights import KNOT_STEP, Layer, Weights


class _Geometry(NamedTuple):
    edges: tuple[Array, ...]  # as `kernels` takes them
    harmonics: Array  # (n_edges, 16), times the number of bonds that each stands for
    receiver_of: Array  # (n_atoms,)
    turns: Array  # (n_atoms, 16, 16) from that receiver onto the atom
    site_means: Array  # (n_receivers, 16, 16) keep what has the site's symmetry
    d_harmonics: Array
    d_ways: Array


class FusedNetwork:
    def __init__(self, weights: Weights) -> None:
        self._weights, self._harmonics = weights, Harmonics(weights.harmonics)
        self._embedding, self._layers = weights.embedding.numpy(), list(map(_Layer, weights.layers))

    def energies_and_pulls(self, cells: Sequence[Cell], rows: Array) -> tuple[Bonds, Array, Array]:
        """Each atom's energy, and the total's gradient by the vector of each of the bonds."""
        weights, harmonics = self._weights, self._harmonics
        bonds, counts, sites = distinct_bonds(cells, weights.cutoff, mirrors=weights.has_parity)
        distances = np.linalg.norm(bonds.vectors, axis=1, keepdims=True)
        directions, counts = bonds.vectors / distances, counts[:, None].astype(np.float32)
        steps = distances[:, 0] / KNOT_STEP
        knots = np.minimum(steps.astype(np.int64), round(weights.cutoff / KNOT_STEP) - 1)
        geometry = _Geometry(
            (bonds.offsets, bonds.senders, knots, (steps - knots).astype(np.float32)),
            harmonics.of(directions) * counts,
            bonds.receiver_of,
            harmonics.turns(bonds.rotations),
            harmonics.turns(sites.rotations, sites.offsets),
            _zeros(len(knots), LANES),
            np.zeros(len(knots), np.float32),
        )
        rows, n = rows[bonds.receivers], len(bonds.receivers)
        x, ways_back = _zeros(n + -n % PADDING, self._embedding.shape[1]), []
        x[:n] = self._embedding[rows]
        for layer in self._layers:
            x, way_back = layer.forward(x, geometry)
            ways_back.append(way_back)
        readout = weights.readout.numpy() * weights.scale.numpy()[rows, None]
        energies = (x[:n] * readout).sum(axis=1, dtype=float) + weights.shift.numpy()[rows]

        d_x = _zeros(*x.shape)
        d_x[:n] = readout * np.bincount(bonds.receiver_of)[:, None]
        for way_back in reversed(ways_back):
            d_x = way_back(d_x)
        across = harmonics.gradient(directions, geometry.d_harmonics) * counts / distances
        pulls = across + directions * geometry.d_ways[:, None] / KNOT_STEP
        return bonds, energies[bonds.receiver_of], pulls


class _Layer:
    def __init__(self, layer: Layer) -> None:
        given, made = [len(w) for w in layer.before], [w.shape[1] for w in layer.after]
        sent, summed = [w.shape[1] for w in layer.before], [len(w) for w in layer.after]
        sides = (layer.before, given, sent), (layer.own, given, made), (layer.after, summed, made)
        self._before, self._own, self._after = (_Linear(*each) for each in sides)
        *plan, radial = FusedConvolution(layer).plan
        self._plan = *plan, _aligned_copy(radial)
        self._sent, self._made = _firsts(sent), _firsts(made)
        self._n_kept = self._made[-1] - sum(made[1:])

        sizes = [2 * degree + 1 for degree in range(len(made))]
        norm = np.stack([np.zeros(self._made[-1]), np.ones(self._made[-1])])
        if layer.norm:
            norm[0] = np.repeat([1 / n**2 / len(made) for n in sizes], np.diff(self._made))
            norm[1] = np.concatenate(
                [np.tile(*each) for each in zip(layer.norm, sizes, strict=True)]
            )
        firsts = made[0] - sum(made[1:]) + offsets_of(made[1:])
        gates = [
            column
            for degree in range(1, len(made))
            for column in sizes[degree] * [*range(firsts[degree - 1], firsts[degree], LANES)]
        ]
        self._gate = norm.astype(np.float32), np.array(gates, np.int64), float(layer.gain)

    def forward(self, x: Array, at: _Geometry) -> tuple[Array, Callable[[Array], Array]]:
        """The next features, and what takes their gradient back to that of `x`."""
        atoms, sites = np.arange(len(at.turns)), np.arange(len(at.site_means))
        spread = partial(_turned, self._sent)
        mean = partial(_turned, self._made, sites, at.site_means, sites, len(x))
        sent = spread(at.receiver_of, at.turns, atoms, len(atoms), self._before(x))
        summed = _zeros(len(x), self._after.n_inputs)
        kernels.convolve(self._plan, at.edges, sent, at.harmonics, summed[: len(sites)])
        z = mean(self._after(summed))
        z += self._own(x)
        out = _zeros(len(x), self._n_kept)
        atom_kernels.gate(z, *self._gate, out, out[:0], z)

        def backward(d_out: Array) -> Array:
            d_z, d_sent = _empty(*z.shape), _zeros(*sent.shape)
            atom_kernels.gate(z, *self._gate, out, d_out, d_z)
            d_summed = self._after.backward(mean(d_z))[: len(sites)]
            given = self._plan, at.edges, sent, at.harmonics, d_summed
            kernels.convolve_backward(*given, d_sent, at.d_harmonics, at.d_ways)
            d_mixed = spread(atoms, at.turns.mT, at.receiver_of, len(x), d_sent)
            d_x = self._before.backward(d_mixed)
            d_x += self._own.backward(d_z)
            return d_x

        return out, backward


class _Linear:
    """A matrix for each of the first degrees, between rows that have these channels."""

    def __init__(self, matrices: list[Tensor], given: list[int], made: list[int]) -> None:
        arrays = [matrix.numpy() for matrix in matrices]
        self.n_inputs = _firsts(given)[-1]
        self._ways = _packed(arrays, given, made), _packed([a.T for a in arrays], made, given)

    def __call__(self, x: Array) -> Array:
        return _mixed(x, *self._ways[0])

    def backward(self, d_out: Array) -> Array:
        return _mixed(d_out, *self._ways[1])


def _packed(matrices: list[Array], given: list[int], made: list[int]) -> tuple[Array, Array, int]:
    """Outputs are filled up to whole lanes, which only the elements' one-hot inputs need."""
    made, blocks, parts = [n + -n % LANES for n in made], [], list[Array]()
    for degree, matrix in enumerate(matrices):
        sizes = sum(map(len, parts)), given[degree], made[degree]
        for m in range(2 * degree + 1):
            blocks.append([*(_firsts(n)[degree] + m * n[degree] for n in (given, made)), *sizes])
        whole = np.pad(matrix.T, ((0, made[degree] - matrix.shape[1]), (0, 0)))
        parts.append(pack(whole, None, rounded=False).ravel())
    return np.array(blocks), _aligned_copy(np.concatenate(parts)), _firsts(made)[-1]


def _mixed(x: Array, blocks: Array, packed: Array, width: int) -> Array:
    out = _empty(len(x), width)
    out[:, blocks[-1, 1] + blocks[-1, 4] :] = 0
    atom_kernels.mix(x, blocks, packed, out)
    return out


def _turned(
    firsts: Array, sources: Array, turns: Array, targets: Array, n_rows: int, x: Array
) -> Array:
    out = _zeros(n_rows, x.shape[1])
    atom_kernels.turn(x, sources, np.ascontiguousarray(turns), firsts, targets, out)
    return out


def _firsts(channels: list[int]) -> Array:
    """The first column of each degree, and then the row's length."""
    return offsets_of([(2 * degree + 1) * n for degree, n in enumerate(channels)])


def _empty(n_rows: int, width: int) -> Array:
    return aligned(n_rows * width).reshape(n_rows, width)


def _zeros(n_rows: int, width: int) -> Array:
    (array := _empty(n_rows, width)).fill(0)
    return array


def _aligned_copy(values: Array) -> Array:
    copy = aligned(len(values))
    copy[:] = values
    return copy
