"""Spherical harmonics up to the third degree, whose 16 components fill one vector."""

from itertools import product

import numpy as np
from torch import Tensor

from matformer.numerics.jit import kernel
from matformer.numerics.simd import LANES, Array, load, spread, store, sum_of

_POWERS = [(a, b, c) for a in range(4) for b in range(4 - a) for c in range(4 - a - b)]
_N_TERMS = len(_POWERS)


class Harmonics:
    def __init__(self, matrices: list[Tensor]) -> None:
        """From `Weights.harmonics`."""
        self._tables = np.zeros((4, _N_TERMS, LANES), np.float32)  # the values, then by x, y and z
        for degree, matrix in enumerate(matrices):
            lanes = slice(degree**2, (degree + 1) ** 2)
            for axes, row in zip(product(range(3), repeat=degree), matrix.numpy(), strict=True):
                self._tables[0, _term(axes), lanes] += row
                for k, axis in enumerate(axes):
                    self._tables[1 + axis, _term(axes[:k] + axes[k + 1 :]), lanes] += row
        # Any directions, if enough, tell how a rotation turns the harmonics.
        probes = np.random.default_rng(0).normal(size=(LANES, 3))
        self._probes = probes / np.linalg.norm(probes, axis=1, keepdims=True)
        seen, degrees = self.of(self._probes), range(len(matrices))
        self._unmix = np.zeros((LANES, LANES), np.float32)
        for lanes in (slice(degree**2, (degree + 1) ** 2) for degree in degrees):
            self._unmix[lanes] = np.linalg.pinv(seen[:, lanes].astype(float))

    def of(self, directions: Array) -> Array:
        """(n, 3) unit vectors -> (n, 16)."""
        values = np.empty((len(directions), LANES), np.float32)
        _evaluate(self._tables, np.ascontiguousarray(directions, np.float32), values)
        return values

    def gradient(self, directions: Array, d_values: Array) -> Array:
        """(n, 3), of a function of the values, along the sphere."""
        found, directions = np.empty(directions.shape, np.float32), directions.astype(np.float32)
        _differentiate(self._tables, directions, d_values, found)
        return found

    def turns(self, rotations: Array, offsets: Array | None = None) -> Array:
        """(n, 16, 16), whose diagonal blocks are Wigner's matrices; or the mean of each run."""
        seen = self.of((self._probes @ rotations).reshape(-1, 3)).reshape(-1, LANES, LANES)
        if offsets is not None:
            seen = (
                np.add.reduceat(seen, offsets[:-1]) / np.diff(offsets).astype("f4")[:, None, None]
            )
        return (self._unmix @ seen).mT


def _term(axes: tuple[int, ...]) -> int:
    return _POWERS.index((axes.count(0), axes.count(1), axes.count(2)))


@kernel
def _monomials(x: float, y: float, z: float, terms: Array) -> None:
    k, of_x = 0, np.float32(1)
    for a in range(4):
        of_y = of_x
        for b in range(4 - a):
            term = of_y
            for _ in range(4 - a - b):
                terms[k] = term
                k, term = k + 1, term * z
            of_y *= y
        of_x *= x


@kernel
def _evaluate(tables: Array, directions: Array, values: Array) -> None:
    terms = np.empty(_N_TERMS, np.float32)
    for e in range(len(directions)):
        _monomials(directions[e, 0], directions[e, 1], directions[e, 2], terms)
        total = spread(0.0)
        for k in range(_N_TERMS):
            total = total + spread(terms[k]) * load(tables, k * LANES)
        store(values, e * LANES, total)


@kernel
def _differentiate(tables: Array, directions: Array, d_values: Array, found: Array) -> None:
    terms = np.empty(_N_TERMS, np.float32)
    for e in range(len(directions)):
        _monomials(directions[e, 0], directions[e, 1], directions[e, 2], terms)
        outward = np.float32(0)
        for axis in range(3):
            total = spread(0.0)
            for k in range(_N_TERMS):
                total = total + spread(terms[k]) * load(tables, ((1 + axis) * _N_TERMS + k) * LANES)
            found[e, axis] = sum_of(total * load(d_values, e * LANES))
            outward += found[e, axis] * directions[e, axis]
        for axis in range(3):
            found[e, axis] -= outward * directions[e, axis]
