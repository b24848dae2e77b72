"""NequIP's convolution and its gradient, with nothing stored for each edge and channel.

For a receiver i, a path, and a channel c, over the edges e from senders j:

    T[m_in, m_edge] = Σ_e  w[c](r_e) · x[j, m_in, c] · Y[e, m_edge]
    out[i, m_out, c] = Σ coupling[m_in, m_edge, m_out] · T[m_in, m_edge]

A block is one path on 16 channels. Its T for one m_in stays in registers while the edges go by,
which is why the up to seven components of Y are spelled out.

    blocks  (n_blocks, 7)              the columns named below
    terms   (n_terms, 2)               m_edge, and m_out times the stride of `out`
    factors (n_terms,)                 their couplings
    starts  (n_paths * 8,)             the terms of one path and m_in; see `FIRST_TERMS`
    radial  (n_blocks, n_knots, 2, 16) values and slopes
    knots   (n_edges,)                 the knot below each distance
    spline  (n_edges, 8)               weights on four rows of `radial`: for w, then for its slope
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from matformer.network.fused.simd import LANES, add_to, load, spread, store
from matformer.numerics.jit import kernel

Array = NDArray[Any]
X_FIRST, X_STRIDE, N_IN, Y_FIRST, N_EDGE, OUT_FIRST, FIRST_TERMS = range(7)


@kernel
def _interpolate(radial: Array, knots: Array, spline: Array, column: int, out: Array) -> None:
    for e in range(len(knots)):
        at = 2 * LANES * knots[e]
        value = spread(spline[e, column]) * load(radial, at)
        value = value + spread(spline[e, column + 1]) * load(radial, at + LANES)
        value = value + spread(spline[e, column + 2]) * load(radial, at + 2 * LANES)
        value = value + spread(spline[e, column + 3]) * load(radial, at + 3 * LANES)
        store(out, LANES * e, value)


@kernel
def _sum_edges(
    x: Array, at: int, rows: Array, w: Array, y: Array, m: int, n: int, sums: Array
) -> None:
    t0 = t1 = t2 = t3 = t4 = t5 = t6 = spread(0.0)
    for e in range(len(rows)):
        sent = load(w, LANES * e) * load(x, rows[e] + at)
        t0 = t0 + sent * spread(y[e, m])
        if n > 1:
            t1, t2 = t1 + sent * spread(y[e, m + 1]), t2 + sent * spread(y[e, m + 2])
        if n > 3:
            t3, t4 = t3 + sent * spread(y[e, m + 3]), t4 + sent * spread(y[e, m + 4])
        if n > 5:
            t5, t6 = t5 + sent * spread(y[e, m + 5]), t6 + sent * spread(y[e, m + 6])
    store(sums, 0, t0)
    store(sums, LANES, t1)
    store(sums, 2 * LANES, t2)
    store(sums, 3 * LANES, t3)
    store(sums, 4 * LANES, t4)
    store(sums, 5 * LANES, t5)
    store(sums, 6 * LANES, t6)


@kernel
def convolve(
    plan: tuple[Array, ...], edges: tuple[Array, ...], x: Array, y: Array, out: Array
) -> None:
    blocks, terms, factors, starts, radial = plan
    offsets, senders, knots, spline = edges
    w = np.empty(LANES * np.diff(offsets).max(), np.float32)
    sums = np.empty(7 * LANES, np.float32)
    for i in range(len(out)):
        own = slice(offsets[i], offsets[i + 1])
        rows, own_y, own_knots, own_spline = (
            senders[own] * x.shape[1],
            y[own],
            knots[own],
            spline[own],
        )
        for b in range(len(blocks)):
            block = blocks[b]
            _interpolate(radial[b], own_knots, own_spline, 0, w)
            first_out = i * out.shape[1] + block[OUT_FIRST]
            for m in range(block[N_IN]):
                at = block[X_FIRST] + m * block[X_STRIDE]
                _sum_edges(x, at, rows, w, own_y, block[Y_FIRST], block[N_EDGE], sums)
                for t in range(starts[block[FIRST_TERMS] + m], starts[block[FIRST_TERMS] + m + 1]):
                    term = spread(factors[t]) * load(sums, LANES * terms[t, 0])
                    add_to(out, first_out + terms[t, 1], term)


@kernel
def _spread_to_edges(
    x: Array,
    d_x: Array,
    at: int,
    rows: Array,
    w: Array,
    slope: Array,
    y: Array,
    m: int,
    n: int,
    d_sums: Array,
    d_lanes: Array,
) -> None:
    """`d_lanes` (n_edges, n_harmonics, 16) has the gradient of r in the place of Y's constant."""
    t0, t1, t2 = load(d_sums, 0), load(d_sums, LANES), load(d_sums, 2 * LANES)
    for e in range(len(rows)):
        weight, feature = load(w, LANES * e), load(x, rows[e] + at)
        sent, first = weight * feature, LANES * e * y.shape[1]
        d_sent = t0 * spread(y[e, m])
        if n > 1:
            d_sent = d_sent + t1 * spread(y[e, m + 1]) + t2 * spread(y[e, m + 2])
            add_to(d_lanes, first + LANES * m, sent * t0)
            add_to(d_lanes, first + LANES * (m + 1), sent * t1)
            add_to(d_lanes, first + LANES * (m + 2), sent * t2)
        if n > 3:
            t3, t4 = load(d_sums, 3 * LANES), load(d_sums, 4 * LANES)
            d_sent = d_sent + t3 * spread(y[e, m + 3]) + t4 * spread(y[e, m + 4])
            add_to(d_lanes, first + LANES * (m + 3), sent * t3)
            add_to(d_lanes, first + LANES * (m + 4), sent * t4)
        if n > 5:
            t5, t6 = load(d_sums, 5 * LANES), load(d_sums, 6 * LANES)
            d_sent = d_sent + t5 * spread(y[e, m + 5]) + t6 * spread(y[e, m + 6])
            add_to(d_lanes, first + LANES * (m + 5), sent * t5)
            add_to(d_lanes, first + LANES * (m + 6), sent * t6)
        add_to(d_x, rows[e] + at, d_sent * weight)
        add_to(d_lanes, first, d_sent * feature * load(slope, LANES * e))


@kernel
def convolve_backward(
    plan: tuple[Array, ...],
    edges: tuple[Array, ...],
    x: Array,
    y: Array,
    d_out: Array,
    d_x: Array,
    d_y: Array,
) -> None:
    """The first column of `d_y` gets the gradient of the distance."""
    blocks, terms, factors, starts, radial = plan
    offsets, senders, knots, spline = edges
    most = np.diff(offsets).max()
    w, slope = np.empty(LANES * most, np.float32), np.empty(LANES * most, np.float32)
    d_sums = np.empty(7 * LANES, np.float32)
    for i in range(len(d_out)):
        own = slice(offsets[i], offsets[i + 1])
        rows, own_y, own_knots, own_spline = (
            senders[own] * x.shape[1],
            y[own],
            knots[own],
            spline[own],
        )
        d_lanes = np.zeros((len(rows), y.shape[1], LANES), np.float32)
        for b in range(len(blocks)):
            block = blocks[b]
            _interpolate(radial[b], own_knots, own_spline, 0, w)
            _interpolate(radial[b], own_knots, own_spline, 4, slope)
            first_out = i * d_out.shape[1] + block[OUT_FIRST]
            for m in range(block[N_IN]):
                for k in range(block[N_EDGE]):
                    store(d_sums, LANES * k, spread(0.0))
                for t in range(starts[block[FIRST_TERMS] + m], starts[block[FIRST_TERMS] + m + 1]):
                    term = spread(factors[t]) * load(d_out, first_out + terms[t, 1])
                    add_to(d_sums, LANES * terms[t, 0], term)
                at, first, n = block[X_FIRST] + m * block[X_STRIDE], block[Y_FIRST], block[N_EDGE]
                _spread_to_edges(x, d_x, at, rows, w, slope, own_y, first, n, d_sums, d_lanes)
        for e in range(len(rows)):
            for k in range(y.shape[1]):
                summed = np.float32(0)
                for lane in range(LANES):
                    summed += d_lanes[e, k, lane]
                d_y[offsets[i] + e, k] = summed
