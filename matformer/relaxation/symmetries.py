"""The symmetry that a relaxation keeps, as DFT's does, and that spares a force field work."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import moyopy
import numpy as np

from matformer.crystal.crystals import Crystal
from matformer.numerics.arrays import Floats, Ints

TOLERANCE = 2e-3  # Å: enough for rounded files, and far less than any real distortion


@dataclass(frozen=True)
class Symmetries:
    """The operations of a primitive cell. The identity comes first."""

    rotations: Floats  # (n_operations, 3, 3) Cartesian: a row vector v becomes v @ rotation
    images: Ints  # (n_operations, n_atoms) the atom onto which each is carried

    @classmethod
    def none(cls, n_atoms: int) -> Symmetries:
        return cls(np.eye(3)[None], np.arange(n_atoms)[None])

    @classmethod
    def of(cls, crystal: Crystal) -> Symmetries:
        """Those that the cell has exactly, as it stands."""
        try:
            operations = _search(crystal, 1e-5).operations
        except ValueError:
            return cls.none(len(crystal.numbers))
        turns = np.array(operations.rotations, np.float64).mT
        images = [
            _nearest(crystal.frac_coords @ turn + shift, crystal)
            for turn, shift in zip(turns, operations.translations, strict=True)
        ]
        order = np.argsort(np.abs(turns - np.eye(3)).sum(axis=(1, 2)), kind="stable")
        rotations = np.linalg.inv(crystal.lattice) @ turns @ crystal.lattice
        return cls(rotations[order], np.array(images)[order])

    def vectors(self, on_atoms: Floats) -> Floats:
        """(n_atoms, 3) -> the part of it that keeps the symmetry."""
        return (on_atoms[self.images] @ self.rotations.mT).mean(axis=0)

    def tensor(self, matrix: Floats) -> Floats:
        """(3, 3) -> the symmetric part of it that keeps the symmetry."""
        return (self.rotations @ (matrix + matrix.T) @ self.rotations.mT).mean(axis=0) / 2

    @cached_property
    def origins(self) -> tuple[Ints, Floats]:
        """For each atom, the first one that a rotation carries onto it, and that rotation.

        Mirrors and inversion are left out, since SevenNet tells a crystal from its mirror image.
        """
        return self._origins(np.flatnonzero(np.linalg.det(self.rotations) > 0))

    @cached_property
    def mirrored_origins(self) -> tuple[Ints, Floats]:
        """`origins`, by all operations."""
        return self._origins(np.arange(len(self.rotations)))

    def _origins(self, operations: Ints) -> tuple[Ints, Floats]:
        inverses = np.argsort(self.images[operations], axis=1)
        return inverses.min(axis=0), self.rotations[operations[inverses.argmin(axis=0)]]


def primitive_with_symmetries(
    crystal: Crystal, tolerance: float = TOLERANCE
) -> tuple[Crystal, Symmetries]:
    """The standard primitive cell, made exactly symmetric; or the cell as it is, if that fails."""
    try:
        cell = _as_crystal(_search(crystal, tolerance).prim_std_cell)
    except ValueError:
        return crystal, Symmetries.none(len(crystal.numbers))
    return cell, Symmetries.of(cell)


def conventional_cell(crystal: Crystal) -> Crystal:
    """The cell that a crystallographer would draw; or the cell as it is, if that fails."""
    try:
        return _as_crystal(_search(crystal).std_cell)
    except ValueError:
        return crystal


def _as_crystal(cell: moyopy.Cell) -> Crystal:
    return Crystal(np.array(cell.basis), np.array(cell.numbers, np.int16), np.array(cell.positions))


def _search(crystal: Crystal, tolerance: float = TOLERANCE) -> moyopy.MoyoDataset:
    lattice, numbers, frac_coords = (part.tolist() for part in crystal)
    return moyopy.MoyoDataset(moyopy.Cell(lattice, frac_coords, numbers), symprec=tolerance)


def _nearest(frac_coords: Floats, cell: Crystal) -> Ints:
    offsets = frac_coords[:, None] - cell.frac_coords
    return np.abs(offsets - offsets.round()).sum(axis=2).argmin(axis=1)
