"""Bond angles, summarised once with the graph so that the network pays nothing for them."""

import numpy as np

from matformer.crystal.lattice import dot
from matformer.crystal.neighbours import Neighbours
from matformer.numerics.arrays import Floats
from matformer.numerics.jit import kernel

N_ORDERS = 6
N_ANGLES = 2 * N_ORDERS  # an edge: each Legendre order under two weightings
N_SITE = N_ANGLES + 4  # an atom: its mean angles, then four lengths and counts


@kernel
def describe_angles(found: Neighbours, volume_per_atom: float) -> tuple[Floats, Floats]:
    """Features of each edge (n_edges, N_ANGLES) and of each atom (n_atoms, N_SITE).

    Edge e into atom i gets the sum over i's edges k of w_k P_l(cos θ_ek), for l = 1 to 6, with
    w ∝ r⁻³ (the whole shell) and w ∝ r⁻¹² (the bonded atoms), each summing to 1. The atom gets
    the roots of their w-weighted means, which are Steinhardt's bond order parameters.
    """
    vectors, n_atoms = found.vectors, len(found.starts) - 1
    angles, sites = np.zeros((len(vectors), N_ANGLES)), np.zeros((n_atoms, N_SITE))
    wide, tight = np.empty(len(vectors)), np.empty(len(vectors))
    for i in range(n_atoms):
        first, last = found.starts[i], found.starts[i + 1]
        nearest, wide_sum, tight_sum = vectors[first, 3], 0.0, 0.0
        for e in range(first, last):
            wide[e] = (nearest / vectors[e, 3]) ** 3
            tight[e] = wide[e] ** 4
            wide_sum += wide[e]
            tight_sum += tight[e]
        for e in range(first, last):
            wide[e] /= wide_sum
            tight[e] /= tight_sum

        for e in range(first, last):
            for k in range(first, last):
                cosine = dot(vectors[e], vectors[k]) / (vectors[e, 3] * vectors[k, 3])
                below, legendre = 1.0, cosine
                for order in range(1, N_ORDERS + 1):
                    angles[e, order - 1] += wide[k] * legendre
                    angles[e, N_ORDERS + order - 1] += tight[k] * legendre
                    above = ((2 * order + 1) * cosine * legendre - order * below) * (
                        1 / (order + 1)
                    )
                    below, legendre = legendre, above
            for a in range(N_ORDERS):
                sites[i, a] += wide[e] * angles[e, a]
                sites[i, N_ORDERS + a] += tight[e] * angles[e, N_ORDERS + a]

        for a in range(N_ANGLES):
            sites[i, a] = np.sqrt(sites[i, a] + 1e-3)  # the offset keeps the slope at 0 finite
        sites[i, N_ANGLES] = np.log(nearest)
        sites[i, N_ANGLES + 1] = np.log(vectors[last - 1, 3])
        sites[i, N_ANGLES + 2] = np.log(tight_sum)  # an effective coordination number
        sites[i, N_ANGLES + 3] = np.log(volume_per_atom)
    return angles, sites
