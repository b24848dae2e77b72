"""NequIP's convolution and its gradient, with nothing stored for each edge and channel.

For a receiver i, a path, and a channel c, over the edges e from senders j:

    T[m_in, m_edge] = Σ_e  w[c](r_e) · x[j, m_in, c] · Y[e, m_edge]
    out[i, m_out, c] = Σ coupling[m_in, m_edge, m_out] · T[m_in, m_edge]

The coupling is applied once a receiver, and skips its zeros. One path goes through all receivers
before the next begins, so that its table of weights stays in the cache.

    paths   (n_paths, 9)    the columns named below
    terms   (n_terms, 2)    where a term reads in T, and where it adds in `out`
    factors (n_terms,)      their couplings
    radial  flat            for each path and knot, a cubic's four coefficients in each channel
    knots   (n_edges,)      the knot below each distance
    ways    (n_edges,)      how far past it, from 0 to 1
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from matformer.network.fused.products import aligned
from matformer.numerics.jit import kernel
from matformer.numerics.simd import LANES, add_to, load, spread, store
from matformer.relaxation.nequip.edge_loops import spread_to_edges, sum_edges

Array = NDArray[Any]
X_FIRST, X_STRIDE, N_IN, Y_FIRST, N_EDGE, OUT_FIRST, FIRST_TERMS, LAST_TERMS, RADIAL = range(9)


@kernel
def convolve(
    plan: tuple[Array, ...], edges: tuple[Array, ...], x: Array, y: Array, out: Array
) -> None:
    paths, terms, factors, radial = plan
    offsets, senders, knots, ways = edges
    rows, widest = senders * x.shape[1], paths[:, X_STRIDE].max()
    w, t = aligned(widest * np.diff(offsets).max()), aligned(49 * widest)
    for path in paths:
        own_x, own_radial, width = x[0, path[X_FIRST] :], radial[path[RADIAL] :], path[X_STRIDE]
        for i in range(len(out)):
            e = offsets[i]
            given = own_x, rows[e:], y[e:, path[Y_FIRST] :], knots[e:], ways[e:], own_radial, w, t
            sum_edges(path[N_EDGE], given, (offsets[i + 1] - e, path[N_IN], width, y.shape[1]))
            first = i * out.shape[1] + path[OUT_FIRST]
            for n in range(path[FIRST_TERMS], path[LAST_TERMS]):
                factor, source, target = spread(factors[n]), terms[n, 0], first + terms[n, 1]
                for c in range(0, width, LANES):
                    add_to(out, target + c, factor * load(t, source + c))


@kernel
def convolve_backward(
    plan: tuple[Array, ...],
    edges: tuple[Array, ...],
    x: Array,
    y: Array,
    d_out: Array,
    d_x: Array,
    d_y: Array,
    d_ways: Array,
) -> None:
    paths, terms, factors, radial = plan
    offsets, senders, knots, ways = edges
    rows, t = senders * x.shape[1], aligned(49 * paths[:, X_STRIDE].max())
    for path in paths:
        own_x, own_d_x = x[0, path[X_FIRST] :], d_x[0, path[X_FIRST] :]
        own_radial, width, m = radial[path[RADIAL] :], path[X_STRIDE], path[Y_FIRST]
        for i in range(len(d_out)):
            for c in range(0, path[N_IN] * path[N_EDGE] * width, LANES):
                store(t, c, spread(0.0))
            first, e = i * d_out.shape[1] + path[OUT_FIRST], offsets[i]
            for n in range(path[FIRST_TERMS], path[LAST_TERMS]):
                factor, target, source = spread(factors[n]), terms[n, 0], first + terms[n, 1]
                for c in range(0, width, LANES):
                    add_to(t, target + c, factor * load(d_out, source + c))
            given = own_x, rows[e:], y[e:, m:], knots[e:], ways[e:], own_radial
            gradients = t, own_d_x, d_y[e:, m:], d_ways[e:]
            sizes = offsets[i + 1] - e, path[N_IN], width, y.shape[1]
            spread_to_edges(path[N_EDGE], given + gradients, sizes)
