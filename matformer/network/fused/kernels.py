"""Everything that the layer does on an edge between its matrix products, and the gradients.

With d the width of a head, the arrays are:

    nodes   (n_nodes, n_heads, 3d)   q | k | v
    mixed   (n_nodes, n_heads, 6d)   U's share of v as the receiver | as the sender
    edges   (n_rows, n_heads, 4d)    e' | U's share of e'
    ends    (2 or 3, n_edges)        sender, receiver, and the row of `edges` if edges share rows
    gated   (n_edges, n_heads, 3d)   m_ij
    affine  (3, 3d) or (2, d)        a LayerNorm's weight and bias; for the gate, U's bias too

Arrays over edges are float32 or bfloat16; sums over nodes are float32.
"""

from typing import Any

import numpy as np

from matformer.numerics.jit import kernel
from matformer.numerics.simd import (
    LANES,
    Array,
    add_to,
    inverse_root,
    load,
    sigmoid,
    spread,
    store,
    times_sigmoid,
    total,
)

EPSILON = 1e-5  # of torch's LayerNorm


@kernel
def _normalise(row: Array, epsilon: float) -> Any:
    """Bring a row to mean 0 and variance 1 in place; return 1 / its standard deviation."""
    share, sums, squares = spread(1 / len(row)), spread(0.0), spread(0.0)
    for c in range(0, len(row), LANES):
        sums = sums + load(row, c)
    mean = total(sums) * share
    for c in range(0, len(row), LANES):
        centred = load(row, c) - mean
        squares = squares + centred * centred
    scale = inverse_root(total(squares) * share + spread(epsilon))
    for c in range(0, len(row), LANES):
        store(row, c, (load(row, c) - mean) * scale)
    return scale


@kernel
def _normalise_backward(row: Array, grad: Array, scale: Any) -> None:
    """Turn the gradient of a normalised row into that of the row before, in place."""
    share, sums, along = spread(1 / len(row)), spread(0.0), spread(0.0)
    for c in range(0, len(row), LANES):
        sums = sums + load(grad, c)
        along = along + load(grad, c) * load(row, c)
    sums, along = total(sums) * share, total(along) * share
    for c in range(0, len(row), LANES):
        store(grad, c, (load(grad, c) - sums - load(row, c) * along) * scale)


@kernel
def _row_of(ends: Array, edge: int) -> int:
    return ends[2, edge] if len(ends) > 2 else edge


@kernel
def _attend(alpha: Array, nodes: Array, edges: Array, i: int, j: int, e: int) -> Any:
    """Write the normalised (q_i | q_i | q_i) ∘ (k_i | k_j | e') for one head's rows i, j and e."""
    d = len(alpha) // 3
    for c in range(0, d, LANES):
        q = load(nodes, 3 * d * i + c)
        store(alpha, c, q * load(nodes, 3 * d * i + d + c))
        store(alpha, d + c, q * load(nodes, 3 * d * j + d + c))
        store(alpha, 2 * d + c, q * load(edges, 4 * d * e + c))
    return _normalise(alpha, EPSILON * 3 * d)  # the same as dividing by √(3d) first


@kernel
def gate(
    nodes: Array, mixed: Array, edges: Array, affine: Array, ends: Array, gated: Array
) -> None:
    n_heads, d = nodes.shape[1], nodes.shape[2] // 3
    alpha = np.empty(3 * d, np.float32)
    for edge in range(ends.shape[1]):
        for head in range(n_heads):
            j, i = ends[0, edge] * n_heads + head, ends[1, edge] * n_heads + head
            e, m = _row_of(ends, edge) * n_heads + head, edge * n_heads + head
            _attend(alpha, nodes, edges, i, j, e)
            for c in range(0, 3 * d, LANES):
                logit = load(alpha, c) * load(affine, c) + load(affine, 3 * d + c)
                value = load(mixed, 6 * d * i + c) + load(mixed, 6 * d * j + 3 * d + c)
                value = value + load(edges, 4 * d * e + d + c) + load(affine, 6 * d + c)
                store(gated, 3 * d * m + c, times_sigmoid(value, logit))


@kernel
def gate_backward(
    nodes: Array,
    mixed: Array,
    edges: Array,
    affine: Array,
    ends: Array,
    d_gated: Array,
    d_nodes: Array,
    d_mixed: Array,
    d_edges: Array,
    d_affine: Array,
) -> None:
    n_heads, d = nodes.shape[1], nodes.shape[2] // 3
    alpha, d_alpha = np.empty(3 * d, np.float32), np.empty(3 * d, np.float32)
    for edge in range(ends.shape[1]):
        for head in range(n_heads):
            j, i = ends[0, edge] * n_heads + head, ends[1, edge] * n_heads + head
            e, m = _row_of(ends, edge) * n_heads + head, edge * n_heads + head
            scale = _attend(alpha, nodes, edges, i, j, e)
            for c in range(0, 3 * d, LANES):
                normal, weight = load(alpha, c), load(affine, c)
                opening = sigmoid(normal * weight + load(affine, 3 * d + c))
                value = load(mixed, 6 * d * i + c) + load(mixed, 6 * d * j + 3 * d + c)
                value = value + load(edges, 4 * d * e + d + c) + load(affine, 6 * d + c)
                d_value = load(d_gated, 3 * d * m + c) * opening
                add_to(d_mixed, 6 * d * i + c, d_value)
                add_to(d_mixed, 6 * d * j + 3 * d + c, d_value)
                add_to(d_edges, 4 * d * e + d + c, d_value)
                d_logit = d_value * value * (spread(1.0) - opening)
                add_to(d_affine, c, d_logit * normal)
                add_to(d_affine, 3 * d + c, d_logit)
                add_to(d_affine, 6 * d + c, d_value)
                store(d_alpha, c, d_logit * weight)
            _normalise_backward(alpha, d_alpha, scale)
            for c in range(0, d, LANES):
                q_i, k_i, k_j = 3 * d * i + c, 3 * d * i + d + c, 3 * d * j + d + c
                own, other = load(d_alpha, c), load(d_alpha, d + c)
                bond, q = load(d_alpha, 2 * d + c), load(nodes, q_i)
                d_q = own * load(nodes, k_i) + other * load(nodes, k_j)
                add_to(d_nodes, q_i, d_q + bond * load(edges, 4 * d * e + c))
                add_to(d_nodes, k_i, own * q)
                add_to(d_nodes, k_j, other * q)
                add_to(d_edges, 4 * d * e + c, bond * q)


@kernel
def _read_message(row: Array, messages: Array, e: int) -> Any:
    d = len(row)
    for c in range(0, d, LANES):
        store(row, c, load(messages, d * e + c))
    return _normalise(row, EPSILON)


@kernel
def gather(messages: Array, affine: Array, ends: Array, count: Array, sums: Array) -> None:
    """Add count * LayerNorm(message) into each edge's receiver."""
    n_heads, d = messages.shape[1:]
    row = np.empty(d, np.float32)
    for edge in range(len(messages)):
        for head in range(n_heads):
            _read_message(row, messages, edge * n_heads + head)
            i, times = ends[1, edge] * n_heads + head, spread(count[edge])
            for c in range(0, d, LANES):
                message = load(row, c) * load(affine, c) + load(affine, d + c)
                add_to(sums, d * i + c, times * message)


@kernel
def gather_backward(
    messages: Array,
    affine: Array,
    ends: Array,
    count: Array,
    d_sums: Array,
    d_messages: Array,
    d_affine: Array,
) -> None:
    n_heads, d = messages.shape[1:]
    row, d_row = np.empty(d, np.float32), np.empty(d, np.float32)
    for edge in range(len(messages)):
        for head in range(n_heads):
            e, i = edge * n_heads + head, ends[1, edge] * n_heads + head
            scale, times = _read_message(row, messages, e), spread(count[edge])
            for c in range(0, d, LANES):
                grad = times * load(d_sums, d * i + c)
                add_to(d_affine, c, grad * load(row, c))
                add_to(d_affine, d + c, grad)
                store(d_row, c, grad * load(affine, c))
            _normalise_backward(row, d_row, scale)
            for c in range(0, d, LANES):
                store(d_messages, d * e + c, load(d_row, c))
