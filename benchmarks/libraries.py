"""The crystals that speed is measured on."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import matformer
from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystals

EDGES_PER_ATOM = 18


def read_crystals(path: Path, split: str | None = None) -> Crystals:
    """In a shuffled order, so that any first part is a fair sample."""
    table = pq.read_table(path, filters=[("split", "=", split)] if split else None)
    return Crystals.from_arrow(table).take(np.random.default_rng(0).permutation(len(table)))


def displaced(crystals: Crystals, seed: int = 0) -> Crystals:
    """Every atom moved by about 0.05 Å along each axis, which leaves nothing to fold."""
    steps = np.random.default_rng(seed).normal(0, 0.05, (len(crystals.numbers), 1, 3))
    inverses = np.repeat(np.linalg.inv(crystals.lattice), crystals.n_atoms, axis=0)
    coords = crystals.frac_coords + (steps @ inverses)[:, 0]
    moved = Crystals(crystals.lattice, crystals.numbers, coords, crystals.offsets)
    return moved.take(np.setdiff1d(np.arange(len(moved)), list(find_faults(moved))))


def fair_sample(crystals: Crystals, n_edges: int) -> Crystals:
    """Crystals evenly spaced in size, so that a small sample has the whole library's mean size."""
    n = min(len(crystals), round(n_edges / EDGES_PER_ATOM / crystals.n_atoms.mean()))
    places = ((np.arange(n) + 0.5) * len(crystals) / n).astype(int)
    return crystals.take(np.sort(np.argsort(crystals.n_atoms, kind="stable")[places]))


def generated(data: Path, systems: list[str], limit: int, path: Path) -> Path:
    """Guesses on the prototypes of the Materials Project of 2018, unless `path` has them."""
    if not path.exists():
        with tempfile.TemporaryDirectory() as folder:
            known = data / "mp_2018.parquet"
            matformer.generate(
                systems, prototypes=known, limit=limit, output=path, workspace=folder
            )
    return path


def three_libraries(data: Path) -> dict[str, Crystals]:
    jarvis = read_crystals(data / "jarvis_2021.parquet", "test")
    return {
        "JARVIS test": jarvis,
        "mp_candidates": read_crystals(data / "mp_candidates.parquet"),
        "JARVIS displaced": displaced(jarvis),
    }


def as_table(crystals: Crystals, first_id: int = 0) -> pa.Table:
    ids = pa.array(np.arange(first_id, first_id + len(crystals))).cast(pa.string())
    return crystals.to_arrow().add_column(0, "id", ids)


def write_large_library(known: Crystals, n_crystals: int, path: Path) -> None:
    """Distinct crystals, as substitution makes them: each element swapped for one of its group."""
    groups = [
        (3, 11, 19, 37, 55),
        (4, 12, 20, 38, 56),
        (21, 39, *range(57, 72)),
        *((z, z + 18, z + 50) for z in range(22, 31)),
        *((z, z + 8, z + 26, z + 44) for z in range(5, 10)),
    ]
    rng = np.random.default_rng(0)
    with pq.ParquetWriter(path, as_table(known.take([0])).schema, compression="zstd") as writer:
        for start in range(0, n_crystals, 10_000):
            part = known.take(rng.integers(len(known), size=min(10_000, n_crystals - start)))
            swaps = np.tile(np.arange(119, dtype=np.int16), (len(part), 1))
            for group in groups:
                swaps[:, group] = rng.permuted(swaps[:, group], axis=1)
            numbers = swaps[np.repeat(np.arange(len(part)), part.n_atoms), part.numbers]
            lattice = part.lattice * rng.uniform(0.99, 1.05, (len(part), 1, 1))
            made = Crystals(lattice, numbers, part.frac_coords, part.offsets)
            writer.write_table(as_table(made, start))
