"""A network and graphs, laid out for `blocks.run_blocks`."""

import math
from weakref import WeakKeyDictionary

import numpy as np
import torch
import xxhash
from numpy.typing import DTypeLike
from torch import Tensor

from matformer.crystal.elements import MAX_NUMBER
from matformer.errors import MatformerError
from matformer.graph.angles import N_ANGLES
from matformer.graph.graphs import Graphs
from matformer.network.fused.blocks import TILE, Inputs, Room, Weights, run_blocks
from matformer.network.fused.products import PADDING, ROWS_AT_ONCE, Rounding, pack, rounding_pays
from matformer.network.fused.simd import LANES, LOG2_E, Array
from matformer.network.inputs import RichInputs, bond_weight
from matformer.network.layer import USUAL_DEGREE, ResidualLayer
from matformer.network.matformer import Matformer
from matformer.network.shape import NetworkShape

BLOCK_NODES = 96
CACHE_LINE = 64  # bytes

_packed: WeakKeyDictionary[Matformer, tuple[int, Weights]] = WeakKeyDictionary()


def runs_in_blocks(network: Matformer) -> bool:
    """True of the `default` and `compact` presets on a processor."""
    shape = network.shape
    fits = shape.n_heads == 1 and shape.width % LANES == shape.n_gaussians % LANES == 0
    return network.is_fused and shape.design == "residual" and fits


def pooled_features(network: Matformer, graphs: Graphs, *, rounded: bool) -> Array:
    """(n_crystals, 2 width), as `Matformer.read_out` takes them."""
    if len(graphs) and (graphs.angles.shape[1] != N_ANGLES or graphs.numbers.max() > MAX_NUMBER):
        raise MatformerError("These graphs were not built with the settings of this network.")
    shape, offsets, rounded = network.shape, graphs.node_offsets, rounded and rounding_pays()
    starts = np.flatnonzero(np.diff(offsets[:-1] // BLOCK_NODES, prepend=-1))
    cuts = np.append(starts, len(graphs))
    n_nodes, n_edges = (np.diff(o[cuts]).max(initial=0) for o in (offsets, graphs.edge_offsets))
    room = _room(shape, n_nodes, n_edges)
    widest = max(rows.shape[1] for rows in room)
    rounding = Rounding(
        _zeros(ROWS_AT_ONCE * widest, dtype=np.int16), _zeros(ROWS_AT_ONCE * rounded)
    )
    out = _zeros(len(graphs), 2 * shape.width)
    run_blocks(_weights(network, rounded), _inputs(graphs), cuts, room, rounding, out)
    return out


def _inputs(graphs: Graphs) -> Inputs:
    """All writable and of one type whatever their source, or numba would compile each kind."""

    def plain(values: Array, dtype: DTypeLike = np.int64) -> Array:
        return np.require(values, dtype, ["C", "W"])

    distance = plain(graphs.distance, np.float32)
    return Inputs(
        node_offsets=plain(graphs.node_offsets),
        edge_offsets=plain(graphs.edge_offsets),
        numbers=plain(graphs.numbers),
        senders=plain(graphs.senders),
        receivers=plain(np.repeat(np.arange(len(graphs.degree)), graphs.degree)),
        shares=plain(graphs.shares, np.float32),
        sites=plain(graphs.sites, np.float32),
        repeats=plain(graphs.count * bond_weight(torch.from_numpy(distance)).numpy(), np.float32),
        distance=distance,
        angles=plain(graphs.angles, np.int16),
    )


def _room(shape: NetworkShape, n_nodes: int, n_edges: int) -> Room:
    width, d, n = shape.width, shape.head_width, n_nodes + PADDING
    return Room(
        f=_zeros(n, width),
        x=_zeros(n, width),
        y=_zeros(n, width),
        wide=_zeros(n, 2 * width),
        pooled=_zeros(n, 2 * width),
        nodes=_zeros(n, 3 * d),
        mixed=_zeros(n, 6 * d),
        m=_zeros(n, d),
        e=_zeros(n_edges + PADDING, d),
        raw=_zeros(max(n, TILE), shape.n_gaussians + N_ANGLES + 4),
        edges=_zeros(TILE, 4 * d),
        gated=_zeros(TILE, 3 * d),
        sent=_zeros(TILE, d),
        moments=_zeros(TILE, 2),
    )


def _zeros(*shape: int, dtype: DTypeLike = np.float32) -> Array:
    """Starting at a cache line, so that no load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def _weights(network: Matformer, rounded: bool) -> Weights:
    """Packed again whenever the weights have changed, as they do between epochs."""
    digest = xxhash.xxh3_64(seed=rounded)
    for tensor in (*network.parameters(), *network.buffers()):
        digest.update(tensor.detach().contiguous().numpy().data)
    known = _packed.get(network)
    if known is None or known[0] != digest.intdigest():
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            known = _packed[network] = digest.intdigest(), _pack(network, rounded)
    return known[1]


def _pack(network: Matformer, rounded: bool) -> Weights:
    def linear(weight: Tensor, bias: Tensor | None = None) -> Array:
        offsets = None if bias is None else bias.detach().numpy()
        return pack(weight.detach().numpy(), offsets, rounded=rounded)

    def of_layer(layer: ResidualLayer) -> list[Array]:
        a, before, between, d = (
            layer.attention,
            layer.before,
            layer.between,
            network.shape.head_width,
        )
        receiver, sender, edge = a.U.weight.split(d, dim=1)
        qkv, qkv_bias = a.QKV.weight * before.weight, a.QKV(before.bias)
        return [
            linear(qkv.roll(d, 0), qkv_bias.roll(d)),
            linear(torch.cat([receiver, sender]), torch.cat([a.U.bias, 0 * a.U.bias])),
            linear(torch.cat([a.E.weight, edge @ a.E.weight])),
            -LOG2_E * torch.stack([a.gate_norm.weight, a.gate_norm.bias]).numpy(),
            linear(a.M.weight, a.M.bias),
            torch.stack([a.message_norm.weight, a.message_norm.bias]).numpy(),
            linear(layer.J.weight / USUAL_DEGREE, layer.J.bias),
            between.weight.detach().numpy(),
            linear(layer.C.weight * between.weight, layer.C(between.bias) + between.bias),
            linear(layer.AB.weight, layer.AB.bias),
            linear(layer.D.weight, layer.D.bias),
        ]

    inputs, atoms = network.inputs, network.get_submodule("atoms.0")
    assert isinstance(inputs, RichInputs) and isinstance(atoms, torch.nn.Linear)
    layers = (of_layer(layer) for layer in network.layers if isinstance(layer, ResidualLayer))
    arrays = [
        (inputs.atom(inputs.elements) + inputs.own).numpy(),
        torch.linspace(0, 1, inputs.n_gaussians).numpy(),
        *(linear(m.weight, m.bias) for m in (inputs.site, inputs.pair, inputs.radial, atoms)),
        *map(np.stack, zip(*layers, strict=True)),
    ]
    aligned = [_zeros(*array.shape) for array in arrays]
    for place, array in zip(aligned, arrays, strict=True):
        place[...] = array
    return Weights(*aligned)
