"""The hull against pymatgen's PhaseDiagram, and at a million candidates. Times are CPU time.

python benchmarks/hull.py DATA_FOLDER
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
from numpy.typing import NDArray
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition

from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import MAX_NUMBER
from matformer.hull import Hull, phase_table
from matformer.numerics.ragged import offsets_of

ENERGY = "formation_energy_per_atom"
SHARD_ROWS = 16_384


def _elements_held(crystals: Crystals) -> NDArray[np.bool_]:
    held = np.zeros((len(crystals), MAX_NUMBER + 1), bool)
    held[np.repeat(np.arange(len(crystals)), crystals.n_atoms), crystals.numbers] = True
    return held


@contextmanager
def timed(label: str, n_items: int) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds = time.process_time() - start
    print(f"{label}: {seconds:.2f} s, {1e6 * seconds / n_items:.1f} µs each")


def phases(crystals: Crystals, energies: np.ndarray) -> pl.DataFrame:
    names = pl.Series(np.arange(len(crystals))).cast(pl.String)
    return phase_table(crystals, energies, names, names)


def composition(numbers: np.ndarray) -> Composition:
    elements, counts = np.unique(numbers, return_counts=True)
    return Composition(dict(zip(elements.tolist(), counts.tolist(), strict=True)))


def compare(known: Crystals, energies: np.ndarray, candidates: Crystals, n_systems: int) -> None:
    """PhaseDiagram is built once a system, and is not charged for finding the system's entries."""
    Hull([phases(known.take(range(9)), energies[:9])]).decompose(candidates.take([0]))  # compile
    start = time.process_time()
    ours = Hull([phases(known, energies)]).decompose(candidates)["hull_energy"].to_numpy()
    our_seconds = time.process_time() - start

    present = _elements_held(known)
    systems, system_of = np.unique(_elements_held(candidates), axis=0, return_inverse=True)
    sample = np.random.default_rng(0).permutation(len(systems))[:n_systems]
    seconds = error = 0.0
    for system in sample:
        rows = np.flatnonzero(~present[:, ~systems[system]].any(axis=1))
        entries = [
            PDEntry(composition(np.array([z])), 0.0) for z in np.flatnonzero(systems[system])
        ]
        for row in rows.tolist():
            numbers = known[row].numbers
            entries.append(PDEntry(composition(numbers), energies[row] * len(numbers)))
        members = np.flatnonzero(system_of == system)
        targets = [composition(candidates[row].numbers) for row in members.tolist()]
        start = time.process_time()
        diagram = PhaseDiagram(entries)
        theirs = [diagram.get_hull_energy_per_atom(target) for target in targets]
        seconds += time.process_time() - start
        error = max(error, np.abs(ours[members] - theirs).max())
    seconds *= len(systems) / len(sample)
    print(f"Hull, built and used on {len(candidates):,} candidates: {our_seconds:.2f} s")
    print(f"PhaseDiagram, from {len(sample)} of {len(systems):,} systems: {seconds:.0f} s")
    print(f"{seconds / our_seconds:.0f} times faster; largest difference {error:.1e} eV/atom")


def library(n: int, pool: np.ndarray, sizes: tuple[int, int], max_count: int) -> list[Crystals]:
    """Shards of random formulas. A hull reads no geometry, so they have none."""
    random, shards = np.random.default_rng(0), []
    for start in range(0, n, SHARD_ROWS):
        n_rows = min(SHARD_ROWS, n - start)
        elements = random.permuted(np.tile(pool, (n_rows, 1)), axis=1)[:, : sizes[1]]
        counts = random.integers(1, max_count + 1, elements.shape)
        counts *= np.arange(sizes[1]) < random.integers(sizes[0], sizes[1] + 1, (n_rows, 1))
        numbers = np.repeat(elements.ravel(), counts.ravel()).astype(np.int16)
        lattice, coords = np.empty((n_rows, 3, 3)), np.empty((len(numbers), 3))
        shards.append(Crystals(lattice, numbers, coords, offsets_of(counts.sum(axis=1))))
    return shards


def at_scale(label: str, shards: list[Crystals], known: Hull) -> None:
    n = sum(map(len, shards))
    with timed(f"{label}, against the known hull", n):
        levels = [known.decompose(shard)["hull_energy"].to_numpy() for shard in shards]
    random = np.random.default_rng(0)
    predicted = [level + random.normal(0.2, 0.15, len(level)) for level in levels]
    with timed(f"{label}, building its own hull and using it", n):
        own = Hull(map(phases, shards, predicted))
        for shard in shards:
            own.decompose(shard)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds mp_2018.parquet and mp_candidates.parquet")
    parser.add_argument("--systems", type=int, default=200, help="sample size for PhaseDiagram")
    parser.add_argument("--candidates", type=int, default=1_000_000)
    options = parser.parse_args()
    table = pq.read_table(options.data / "mp_2018.parquet")
    known, energies = Crystals.from_arrow(table), table[ENERGY].to_numpy()
    candidates = Crystals.from_arrow(pq.read_table(options.data / "mp_candidates.parquet"))
    compare(known, energies, candidates, options.systems)

    hull, n = Hull([phases(known, energies)]), options.candidates
    at_scale("2 to 5 of all elements", library(n, np.unique(known.numbers), (2, 5), 8), hull)
    at_scale("Li-Fe-P-O", library(n, np.array([3, 8, 15, 26]), (2, 4), 24), hull)
    at_scale(
        "Cr-Mn-Fe-Co-Ni-Al-Ti", library(n, np.array([13, 22, *range(24, 29)]), (5, 7), 8), hull
    )


if __name__ == "__main__":
    main()
