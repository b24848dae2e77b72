"""Cells from their parameters, symmetry operations, and the atoms that they generate."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.checks import MAX_ATOMS
from matformer.errors import CrystalError, Reason
from matformer.numerics.arrays import Floats
from storage.readers.found import unreadable
from storage.readers.limits import MAX_IMAGES, MAX_OPERATIONS, too_large
from storage.readers.structures.orbits import fill_orbits, keep_cell
from storage.readers.text import excerpt

_TERM = re.compile(r"([-+]?)(?:(\d{1,9}(?:\.\d*)?|\.\d+)(?:/([1-9]\d{0,8}))?\*?)?([xyz]?)")
_GRID = 2**20
_OFF_GRID = 0.381966  # keeps simple fractions away from the edges of grid cells


class Operations(NamedTuple):
    rotations: Floats  # (n, 3, 3), acting on fractional column vectors
    translations: Floats  # (n, 3)

    @property
    def order(self) -> int:
        return len(self.rotations)

    def apply(self, points: Floats) -> Floats:
        """(n_points, n, 3) images."""
        turned = points @ self.rotations.reshape(-1, 3).T
        return turned.reshape(len(points), -1, 3) + self.translations

    def is_group(self) -> bool:
        """Whether products stay in the set, judged by their action on a general point."""
        orbit = self.apply(np.array([[0.1234567, 0.2718281, 0.4142135]]))[0]
        some = orbit[:: -max(1, self.order // 7)]
        return bool(np.isin(_grid_keys(self.apply(some)), _grid_keys(orbit)).all())

    def fit(self, lattice: Floats) -> bool:
        """Whether the operations keep this cell's lengths and angles."""
        return keep_cell(self.rotations, lattice)


def lattice_of(parameters: Sequence[float]) -> Floats:
    """Row vectors from a, b, c (Å) and α, β, γ (degrees), with a along x and b in the xy plane."""
    if not all(map(math.isfinite, parameters)):
        raise unreadable("a cell parameter is not a finite number. Correct it.")
    a, b, c, *angles = parameters
    cos_a, cos_b, cos_g = [0.0 if x == 90 else math.cos(math.radians(x)) for x in angles]
    volume_factor = 1 - cos_a**2 - cos_b**2 - cos_g**2 + 2 * cos_a * cos_b * cos_g
    if min(parameters) <= 0 or max(angles) >= 180 or volume_factor < 1e-10:
        shown = " ".join(f"{value:g}" for value in parameters)
        raise CrystalError(Reason.NO_LATTICE, f"the cell {shown} has no volume. Correct it.")
    sin_g = math.sqrt(1 - cos_g**2)
    x, y, z = cos_b, (cos_a - cos_b * cos_g) / sin_g, math.sqrt(volume_factor) / sin_g
    return np.array([[a, 0.0, 0.0], [b * cos_g, b * sin_g, 0.0], [c * x, c * y, c * z]])


def operations_of(triplets: Sequence[str], *more: Sequence[str]) -> Operations:
    """The distinct operations in triplets such as `-y,x+1/2,z`, times those in each of `more`."""
    lists = tuple(map(tuple, (triplets, *more)))
    if math.prod(map(len, lists)) > MAX_OPERATIONS:
        raise too_large(f"over {MAX_OPERATIONS} symmetry operations", "Write the cell in P1.")
    return _products(lists)


@lru_cache(maxsize=512)
def _products(lists: tuple[tuple[str, ...], ...]) -> Operations:
    matrices = np.eye(4)[None]
    for triplets in lists:
        factors = np.array([_matrix_of(triplet) for triplet in triplets])
        matrices = (factors[:, None] @ matrices[None]).reshape(-1, 4, 4)
    matrices[:, :3, 3] %= 1
    keys = np.round(matrices.reshape(-1, 16), 6) + 0.0
    keys[:, 3::4] %= 1
    first = {key.tobytes(): row for row, key in reversed(list(enumerate(keys)))}
    matrices = matrices[sorted(first.values())]
    operations = Operations(matrices[:, :3, :3].copy(), matrices[:, :3, 3].copy())
    if not operations.is_group():
        raise unreadable(
            f"the {operations.order} symmetry operations do not form a group."
            " Some are missing or mistyped; export the file again."
        )
    return operations


@lru_cache(maxsize=8192)
def _matrix_of(triplet: str) -> Floats:
    """(4, 4) affine matrix. A fourth part, the time reversal of a magnetic group, moves no atom."""
    wrong = unreadable(f"'{excerpt(triplet)}' is not a symmetry operation. Write it as x,y,z.")
    parts = "".join(triplet.lower().split()).split(",")
    if len(triplet) > 200 or len(parts) < 3 or parts[3:] not in ([], ["1"], ["+1"], ["-1"]):
        raise wrong
    matrix = np.diag([0.0, 0.0, 0.0, 1.0])
    for row, part in enumerate(parts[:3]):
        for piece in filter(None, re.split(r"(?=[-+])", part)):
            term = _TERM.fullmatch(piece)
            if not term or not (term[2] or term[4]):
                raise wrong
            value = float(term[1] + (term[2] or "1")) / float(term[3] or 1)
            if not term[3] and abs(value * 12 - round(value * 12)) < 0.01:  # 0.333 is a third
                value = round(value * 12) / 12
            matrix[row, "xyz".index(term[4]) if term[4] else 3] += value
    if abs(abs(np.linalg.det(matrix)) - 1) > 1e-6:
        raise wrong
    return matrix


def expand(
    lattice: Floats, numbers: NDArray[np.int16], sites: Floats, operations: Operations
) -> tuple[Floats, NDArray[np.intp]]:
    """Every atom's fractional coordinates, and the index of the site that it comes from."""
    if not np.isfinite(sites).all():
        raise unreadable("a coordinate is not a finite number. Correct it.")
    if len(sites) > MAX_ATOMS:
        raise too_large(f"{len(sites):,} atoms are over {MAX_ATOMS:,}", "Use a smaller cell.")
    if operations.order == 1:
        return sites, np.arange(len(sites))
    if len(sites) * operations.order > MAX_IMAGES:
        raise too_large(f"sites × symmetry operations exceed {MAX_IMAGES:,}", "Use a smaller cell.")
    if not operations.fit(lattice):
        raise unreadable(
            "the cell's lengths and angles contradict its symmetry. Correct one of the two."
        )
    room = min(len(sites) * operations.order, MAX_ATOMS + 1)
    coords, origins = np.empty((room, 3)), np.empty(room, np.int64)
    n_atoms = fill_orbits(lattice, numbers, sites % 1, *operations, coords, origins)
    if n_atoms > MAX_ATOMS:
        raise too_large(f"the symmetry makes over {MAX_ATOMS:,} atoms", "Use a smaller cell.")
    return coords[:n_atoms].copy(), origins[:n_atoms]


def _grid_keys(points: Floats) -> NDArray[np.int64]:
    cells = np.floor(points % 1 * _GRID + _OFF_GRID).astype(np.int64) % _GRID
    return cells @ np.array([_GRID**2, _GRID, 1])
