"""Bond angles, summarised once with the graph so that the network pays nothing for them."""

import numpy as np

from matformer.crystal.neighbours import Neighbours
from matformer.numerics.arrays import Floats
from matformer.numerics.jit import kernel
from matformer.numerics.simd import LANES, Array, add_to, load, spread, store

N_ORDERS = 6
N_ANGLES = 2 * N_ORDERS  # an edge: each Legendre order under two weightings
N_SITE = N_ANGLES + 4  # an atom: its mean angles, then four lengths and counts


@kernel
def _sum_orders(rows: Array, start: int, first: int, last: int, sums: Array) -> None:
    """For the edges from `start` on, one in each lane: Σ w_k P_l(cos θ) over one atom's edges k."""
    n = rows.shape[1]
    x, y, z = load(rows, start), load(rows, n + start), load(rows, 2 * n + start)
    for a in range(N_ANGLES):
        store(sums, a * LANES, spread(0.0))
    for k in range(first, last):
        cosine = x * spread(rows[0, k]) + y * spread(rows[1, k]) + z * spread(rows[2, k])
        below, legendre, wide, tight = spread(1.0), cosine, spread(rows[3, k]), spread(rows[4, k])
        for a in range(N_ORDERS):
            add_to(sums, a * LANES, wide * legendre)
            add_to(sums, (N_ORDERS + a) * LANES, tight * legendre)
            rising, falling = spread((2 * a + 3) / (a + 2)), spread((a + 1) / (a + 2))
            below, legendre = legendre, rising * cosine * legendre - falling * below


@kernel
def describe_angles(found: Neighbours, volume_per_atom: float) -> tuple[Floats, Floats]:
    """Features of each edge (n_edges, N_ANGLES) and of each atom (n_atoms, N_SITE).

    Edge e into atom i gets the sum over i's edges k of w_k P_l(cos θ_ek), for l = 1 to 6, with
    w ∝ r⁻³ (the whole shell) and w ∝ r⁻¹² (the bonded atoms), each summing to 1. The atom gets
    the roots of their w-weighted means, which are Steinhardt's bond order parameters.
    """
    vectors, n_atoms = found.vectors, len(found.starts) - 1
    angles, sites = np.zeros((len(vectors), N_ANGLES)), np.zeros((n_atoms, N_SITE))
    rows = np.zeros((5, len(vectors) + LANES), np.float32)  # each edge's direction, and both w
    sums = np.empty((N_ANGLES, LANES), np.float32)
    for i in range(n_atoms):
        first, last = found.starts[i], found.starts[i + 1]
        nearest, wide_sum, tight_sum = vectors[first, 3], 0.0, 0.0
        for e in range(first, last):
            inverse = 1 / vectors[e, 3]
            for k in range(3):
                rows[k, e] = vectors[e, k] * inverse
            wide = (nearest * inverse) ** 3
            rows[3, e], rows[4, e] = wide, wide**4
            wide_sum += wide
            tight_sum += wide**4
        wide_share, tight_share = 1 / wide_sum, 1 / tight_sum

        for start in range(first, last, LANES):
            _sum_orders(rows, start, first, last, sums)
            for e in range(start, min(start + LANES, last)):
                wide, tight = rows[3, e] * wide_share, rows[4, e] * tight_share
                for a in range(N_ORDERS):
                    angles[e, a] = sums[a, e - start] * wide_share
                    angles[e, N_ORDERS + a] = sums[N_ORDERS + a, e - start] * tight_share
                    sites[i, a] += wide * angles[e, a]
                    sites[i, N_ORDERS + a] += tight * angles[e, N_ORDERS + a]

        for a in range(N_ANGLES):
            sites[i, a] = np.sqrt(sites[i, a] + 1e-3)  # the offset keeps the slope at 0 finite
        sites[i, N_ANGLES] = np.log(nearest)
        sites[i, N_ANGLES + 1] = np.log(vectors[last - 1, 3])
        sites[i, N_ANGLES + 2] = np.log(tight_sum)  # an effective coordination number
        sites[i, N_ANGLES + 3] = np.log(volume_per_atom)
    return angles, sites
