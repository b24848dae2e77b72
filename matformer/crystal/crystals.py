"""A batch of crystals: the one type that every stage passes on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import ArrayLike, NDArray

from matformer.crystal.elements import MAX_NUMBER, NUMBERS, SYMBOLS
from matformer.errors import CrystalError, Reason
from matformer.numerics.ragged import flat_values, list_array, offsets_of, take_rows

STRUCTURE_SCHEMA = pa.schema(
    [
        ("lattice", pa.list_(pa.float64())),  # 9 values, row vectors, Å
        ("numbers", pa.list_(pa.int16())),  # atomic numbers
        ("frac_coords", pa.list_(pa.float64())),  # 3 values an atom
    ]
)
OCCUPANCY_TOLERANCE = 1e-3


class Crystal(NamedTuple):
    """One crystal, as a reader finds it."""

    lattice: NDArray[np.float64]  # (3, 3) row vectors, Å
    numbers: NDArray[np.int16]  # (n_atoms,)
    frac_coords: NDArray[np.float64]  # (n_atoms, 3)


@dataclass(frozen=True)
class Crystals:
    """Crystals in flat arrays; crystal `c` owns the atoms `offsets[c]:offsets[c + 1]`."""

    lattice: NDArray[np.float64]  # (n_crystals, 3, 3) row vectors, Å
    numbers: NDArray[np.int16]  # (n_atoms,)
    frac_coords: NDArray[np.float64]  # (n_atoms, 3)
    offsets: NDArray[np.int64]  # (n_crystals + 1,)

    def __len__(self) -> int:
        return len(self.lattice)

    def __getitem__(self, index: int) -> Crystal:
        atoms = slice(self.offsets[index], self.offsets[index + 1])
        return Crystal(self.lattice[index], self.numbers[atoms], self.frac_coords[atoms])

    @classmethod
    def stack(cls, crystals: Iterable[Crystal]) -> Crystals:
        each = list(crystals)
        return cls(
            np.array([c.lattice for c in each], dtype=np.float64).reshape(-1, 3, 3),
            np.concatenate([np.empty(0), *(c.numbers for c in each)]).astype(np.int16),
            np.concatenate([np.empty((0, 3)), *(c.frac_coords for c in each)]),
            offsets_of([len(c.numbers) for c in each]),
        )

    @classmethod
    def bare(cls, numbers: NDArray[np.int16], offsets: NDArray[np.int64]) -> Crystals:
        """Atoms with no cell and no places, for what reads only compositions."""
        return cls(
            np.zeros((len(offsets) - 1, 3, 3)), numbers, np.zeros((len(numbers), 3)), offsets
        )

    @classmethod
    def from_arrow(cls, table: pa.Table) -> Crystals:
        """From the columns of `STRUCTURE_SCHEMA`, whose lists must be of consistent lengths."""
        numbers, offsets = flat_values(table["numbers"], np.int16)
        lattice, _ = flat_values(table["lattice"], np.float64)
        frac_coords, _ = flat_values(table["frac_coords"], np.float64)
        return cls(
            lattice.reshape(len(table), 3, 3),
            numbers,
            frac_coords.reshape(len(numbers), 3),
            offsets,
        )

    def to_arrow(self) -> pa.Table:
        columns = [
            list_array(self.lattice, 9 * np.arange(len(self) + 1)),
            list_array(self.numbers, self.offsets),
            list_array(self.frac_coords, 3 * self.offsets),
        ]
        return pa.table(columns, schema=STRUCTURE_SCHEMA)

    def take(self, indices: Sequence[int] | NDArray[np.integer]) -> Crystals:
        chosen = np.asarray(indices, dtype=np.int64)
        atoms, offsets = take_rows(self.offsets, chosen)
        return Crystals(self.lattice[chosen], self.numbers[atoms], self.frac_coords[atoms], offsets)

    @property
    def n_atoms(self) -> NDArray[np.int64]:
        return np.diff(self.offsets)

    @property
    def volume_per_atom(self) -> NDArray[np.float64]:
        """Å³."""
        return np.abs(np.linalg.det(self.lattice)) / self.n_atoms

    def keys(self) -> list[bytes]:
        """A 16-byte key of each crystal's exact content, under which its results are kept."""
        lattice = (self.lattice + 0.0).astype("<f8").tobytes()  # adding 0.0 turns -0.0 into 0.0
        coords = (self.frac_coords + 0.0).astype("<f8").tobytes()
        numbers = self.numbers.astype("<i2").tobytes()
        bounds = self.offsets.tolist()
        return [
            xxhash.xxh3_128_digest(
                lattice[72 * c : 72 * c + 72] + numbers[2 * a : 2 * b] + coords[24 * a : 24 * b]
            )
            for c, (a, b) in enumerate(pairwise(bounds))
        ]


def crystal_from_symbols(
    lattice: ArrayLike, symbols: Sequence[str], coords: ArrayLike, *, cartesian: bool = False
) -> Crystal:
    """A crystal from plain values; raises `CrystalError` if they cannot be one."""
    try:
        cell = np.array(lattice, dtype=np.float64).reshape(3, 3)
        positions: NDArray[Any] = np.array(coords, dtype=np.float64).reshape(len(symbols), 3)
    except (TypeError, ValueError, OverflowError):
        raise CrystalError(
            Reason.UNREADABLE, "expected 3 lattice vectors and 3 coordinates for each atom."
        ) from None
    for symbol in symbols:
        if not isinstance(symbol, str) or symbol not in NUMBERS:
            raise CrystalError(
                Reason.UNKNOWN_ELEMENT, f"'{symbol}' is no element. Give each atom its symbol."
            )
    if cartesian and np.isfinite(cell).all():
        try:
            positions = np.linalg.solve(cell.T, positions.T).T
        except np.linalg.LinAlgError:
            raise CrystalError(
                Reason.NO_LATTICE, "the cell is missing or flat. Give three independent vectors."
            ) from None
    return Crystal(cell, np.array([NUMBERS[s] for s in symbols], dtype=np.int16), positions)


def crystal_from_structure(structure: Any) -> Crystal:
    """A crystal from a pymatgen `Structure` or ASE `Atoms`; raises `CrystalError` otherwise."""
    no_cell = CrystalError(Reason.NO_LATTICE, "a molecule, with no cell. Give a periodic crystal.")
    disordered = CrystalError(
        Reason.DISORDERED, "a site is partly occupied. Give an ordered approximant."
    )
    if hasattr(structure, "get_atomic_numbers"):
        if not structure.pbc.any():
            raise no_cell
        for site in structure.info.get("occupancy", {}).values():
            if len(site) > 1 or abs(sum(site.values()) - 1) > OCCUPANCY_TOLERANCE:
                raise disordered
        symbols = [SYMBOLS[z] if 0 <= z <= MAX_NUMBER else str(z) for z in structure.numbers]
        return crystal_from_symbols(structure.cell[:], symbols, structure.positions, cartesian=True)
    if not hasattr(structure, "sites"):
        kind = type(structure).__name__
        raise CrystalError(Reason.UNREADABLE, f"a {kind} is no pymatgen Structure or ASE Atoms.")
    if not hasattr(structure, "lattice"):
        raise no_cell
    symbols = []
    for species in structure.species_and_occu:
        if len(species) != 1 or abs(species.num_atoms - 1) > OCCUPANCY_TOLERANCE:
            raise disordered
        symbol = next(iter(species)).symbol
        symbols.append("H" if symbol in ("D", "T") else symbol)
    return crystal_from_symbols(structure.lattice.matrix, symbols, structure.frac_coords)


def structure_of(crystal: Crystal) -> Any:
    """The crystal as a pymatgen `Structure`."""
    from pymatgen.core import Structure

    return Structure(crystal.lattice, crystal.numbers.tolist(), crystal.frac_coords)
