"""`network.attention.Attention`, computed with fewer products and no temporaries between them."""

import platform
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from matformer.network.batch import EDGE_STEP, Batch
from matformer.network.fused import kernels
from matformer.network.weights import AttentionWeights
from matformer.numerics.simd import Array

_HAS_ONEDNN = platform.machine() == "x86_64" and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _arrays(*tensors: Tensor) -> list[Array]:
    """Numpy views; bfloat16, which numpy lacks, travels as int16."""
    plain = (tensor.detach().contiguous() for tensor in tensors)
    return [(t.view(torch.int16) if t.dtype == torch.bfloat16 else t).numpy() for t in plain]


def _product(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`linear`. In float32, torch's usual library is a third slower than oneDNN on AMD."""
    if torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or not _HAS_ONEDNN:
        return linear(x, weight, bias)
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


class _Gate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        nodes, _, edges, _, ends = inputs
        gated = edges.new_empty((ends.shape[1], *nodes.shape[1:]))
        kernels.gate(*_arrays(*inputs, gated))
        ctx.save_for_backward(*inputs)
        return gated

    @staticmethod
    def backward(ctx: Any, *d_gated: Tensor) -> tuple[Tensor | None, ...]:
        nodes, mixed, edges, affine, _ = inputs = ctx.saved_tensors
        d_nodes, d_mixed, d_affine = (torch.zeros(x.shape) for x in (nodes, mixed, affine))
        grads = d_nodes, d_mixed, torch.zeros_like(edges), d_affine
        kernels.gate_backward(*_arrays(*inputs, *d_gated, *grads))
        return *grads, None


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, n_nodes: int, *inputs: Tensor) -> Tensor:
        sums = torch.zeros((n_nodes, *inputs[0].shape[1:]))
        kernels.gather(*_arrays(*inputs, sums))
        ctx.save_for_backward(*inputs)
        return sums

    @staticmethod
    def backward(ctx: Any, *d_sums: Tensor) -> tuple[Tensor | None, ...]:
        messages, affine, _, _ = inputs = ctx.saved_tensors
        grads = torch.empty_like(messages), torch.zeros_like(affine)
        kernels.gather_backward(*_arrays(*inputs, *d_sums, *grads))
        return None, *grads, None, None


def share_distances(batch: Batch) -> Batch:
    """The batch with each distance once, for a network whose edges know nothing else.

    That halves the products on edges: a bond mostly enters both its atoms, and all atoms of a
    crystal have the same self-edges.
    """
    distance, rows = batch.distance.unique(return_inverse=True)
    return batch._replace(
        distance=pad(distance, (0, -len(distance) % EDGE_STEP)),
        ends=torch.cat([batch.ends, rows[None]]),
    )


class FusedAttention(AttentionWeights):
    def forward(self, f: Tensor, e: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        heads, d = self.n_heads, self.head_width
        # U (v_i | v_j | e') is a sum of three products. Two are per node, and the third joins E.
        u_receiver, u_sender, u_edge = self.U.weight.split(d, dim=1)
        nodes = _product(f, self.QKV.weight, self.QKV.bias).view(-1, heads, 3 * d)
        mixed = _product(nodes[..., 2 * d :].contiguous(), torch.cat([u_receiver, u_sender]))
        to_edge = self.E.weight.view(heads, d, -1)
        with torch.autocast("cpu", enabled=False):
            to_edge = torch.cat([to_edge, u_edge @ to_edge], dim=1).flatten(0, 1)
        edges = _product(e, to_edge).view(-1, heads, 4 * d)

        affine = torch.stack([self.gate_norm.weight, self.gate_norm.bias, self.U.bias])
        gated = _Gate.apply(nodes, mixed, edges, affine, batch.ends)
        sent = _product(gated, self.M.weight, self.M.bias)
        affine = torch.stack([self.message_norm.weight, self.message_norm.bias])
        m = _Gather.apply(len(f), sent, affine, batch.ends, batch.repeats)
        return m.flatten(1), sent.flatten(1)
