"""The smallest supercell that holds a composition in whole atoms, in its most compact shape."""

from functools import lru_cache

import numpy as np

from matformer.choices import MAX_SUPERCELL_ATOMS
from matformer.crystal.checks import MAX_ATOMS
from matformer.crystal.lattice import reduce_basis
from matformer.crystal.supercells import hermite_forms
from matformer.disorder.sites import Sites
from matformer.numerics.arrays import Floats, Ints

MIN_MIXED_SITES = 8  # fewer have hardly more than one arrangement
# An element's count may miss by this share of itself, and by this share of all atoms.
RELATIVE_MISS, ABSOLUTE_MISS = 0.1, 0.005
MAX_SHAPES = 600  # tried for one size


def choose_size(sites: Sites) -> int:
    """How many cells: the fewest that keep the composition, else those that come nearest."""
    amounts = sites.amounts
    n_atoms = amounts[1:].sum()
    most = min(MAX_SUPERCELL_ATOMS / max(n_atoms, 1) + 1e-4, MAX_ATOMS / len(sites.kinds))
    n_mixed = sites.n_of_kind[sites.shares.max(axis=1) < 1].sum()
    sizes = np.arange(1, max(int(most), 1) + 1)
    sizes = sizes[(sizes * n_mixed >= MIN_MIXED_SITES) | (sizes == sizes[-1]) | (n_mixed == 0)]
    wanted = sizes[:, None] * amounts[amounts > 0]
    allowed = np.minimum(RELATIVE_MISS * wanted, ABSOLUTE_MISS * n_atoms * sizes[:, None])
    misses = (np.abs(np.maximum(wanted.round(), 1) - wanted) / allowed).max(axis=1)
    return int(sizes[np.argmin(np.maximum(misses, 1).round(3))])


def whole_counts(sites: Sites, size: int) -> Ints:
    """(n_kinds, n_species): what fills each kind of site. Every element gets an atom if it can.

    The sites that rounding down leaves open go to whatever is furthest short in the whole cell.
    """
    seats = size * sites.n_of_kind
    wanted = seats[:, None] * sites.shares
    counts = np.floor(wanted + 1e-4).astype(np.int64)
    for _ in range(seats.sum() - counts.sum()):
        remainders = wanted - counts
        is_open = (counts.sum(axis=1) < seats)[:, None] & (remainders > 0)
        need = np.where(is_open, remainders.sum(axis=0) + 1e-3 * remainders, -np.inf)
        counts[np.unravel_index(need.argmax(), need.shape)] += 1
    for absent in np.flatnonzero(counts.sum(axis=0)[1:] == 0) + 1:
        can_spare = (counts.sum(axis=0) > 1) | (np.arange(len(sites.species)) == 0)
        may_give = (wanted[:, absent, None] > 0) & (counts > 0) & can_spare
        if may_give.any():
            surplus = np.where(may_give, (counts - wanted).sum(axis=0), -np.inf)
            kind, giver = np.unravel_index(surplus.argmax(), surplus.shape)
            counts[kind, giver] -= 1
            counts[kind, absent] += 1
    return counts


def supercell(sites: Sites, size: int) -> Sites:
    """Of `size` cells, in the shape that keeps an atom farthest from its own images."""
    if size == 1:
        return sites
    shapes = _shapes(size)
    bases = np.array([reduce_basis(basis) for basis in shapes @ sites.lattice])
    lengths = np.linalg.norm(bases, axis=2)
    best = np.lexsort((lengths.sum(axis=1).round(4), -lengths.min(axis=1).round(4)))[0]
    lattice: Floats = bases[best] * np.sign(np.linalg.det(bases[best]))
    shifts = np.indices(tuple(shapes[best].diagonal())).reshape(3, -1).T
    positions = (sites.frac_coords[:, None] + shifts).reshape(-1, 3) @ sites.lattice
    coords = positions @ np.linalg.inv(lattice) % 1 % 1
    return sites._replace(lattice=lattice, frac_coords=coords, kinds=sites.kinds.repeat(size))


@lru_cache(maxsize=MAX_SUPERCELL_ATOMS)
def _shapes(size: int) -> Ints:
    """(n, 3, 3) Hermite normal forms: one for each superlattice, or a fixed sample of them."""
    every = hermite_forms(size)
    return every[np.random.default_rng(0).permutation(len(every))[:MAX_SHAPES]]
