"""Reading a folder of CIFs, against pymatgen's `Structure.from_file` on the same cores.

python benchmarks/reading.py CRYSTALS.parquet [--files 50000] [--cores N] [--form p1|symmetry]
"""

import argparse
import math
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from statistics import harmonic_mean
from typing import NamedTuple

import pyarrow.parquet as pq
from loky import ProcessPoolExecutor

from matformer.crystal.crystals import Crystals
from matformer.numerics.hardware import n_cores
from storage.readers import read_path

N_DISTINCT = 1000  # writing a CIF with its symmetry takes far longer than reading it
N_BASELINE_FILES_PER_CORE = 3000  # before ours and again after, since a machine's speed drifts
SYMPRECS: dict[str, list[float | None]] = {"both": [None, 0.01], "p1": [None], "symmetry": [0.01]}


class Rate(NamedTuple):
    per_second: float  # files, by the clock
    per_cpu_second: float  # the fairer of the two on a busy machine


class Rates(NamedTuple):
    matformer: Rate
    pymatgen: Rate


def measure_reading(crystals: Path, n_files: int, n_workers: int, form: str = "both") -> Rates:
    """Our time includes listing, checks and starting workers; pymatgen's is its reading alone."""
    with tempfile.TemporaryDirectory() as name:
        paths = _write_folder(Path(name), crystals, n_files, form)
        next(read_path(str(paths[0])))  # loads the compiled checks

        def read_all() -> None:
            n_read = sum(len(batch.table) for batch in read_path(name, n_workers=n_workers))
            if n_read != n_files:
                raise RuntimeError(f"only {n_read} of {n_files} files were read")

        sample = paths[: N_BASELINE_FILES_PER_CORE * n_workers]
        before = _baseline(sample, n_workers)
        ours = _rate(read_all, n_files)
        after = _baseline(sample, n_workers)
        return Rates(ours, Rate(*map(harmonic_mean, zip(before, after, strict=True))))


def _write_folder(folder: Path, source: Path, n_files: int, form: str) -> list[Path]:
    """In P1, as generators write them, with symmetry, as databases do, or both in turn."""
    from pymatgen.core import Structure
    from pymatgen.io.cif import CifWriter

    crystals = Crystals.from_arrow(pq.read_table(source))
    texts: list[str] = []
    tolerances = cycle(SYMPRECS[form])
    with warnings.catch_warnings(action="ignore"):
        for index in range(0, len(crystals), math.ceil(len(crystals) / min(N_DISTINCT, n_files))):
            structure = Structure(*crystals[index])
            texts.append(str(CifWriter(structure, symprec=next(tolerances))))
    paths = [folder / f"{number:07}.cif" for number in range(n_files)]
    for path, text in zip(paths, cycle(texts)):
        path.write_text(text)
    return paths


def _cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _rate(work: Callable[[], None], n_files: int) -> Rate:
    start, cpu_start = time.perf_counter(), _cpu_seconds()
    work()
    return Rate(n_files / (time.perf_counter() - start), n_files / (_cpu_seconds() - cpu_start))


def _baseline(paths: list[Path], n_workers: int) -> Rate:
    with ProcessPoolExecutor(n_workers) as pool:
        size = math.ceil(len(paths) / n_workers)
        shares = [paths[start : start + size] for start in range(0, len(paths), size)]
        seconds, cpu_seconds = zip(*pool.map(_time_pymatgen, shares), strict=True)
    return Rate(len(paths) / max(seconds), len(paths) / sum(cpu_seconds))


def _time_pymatgen(paths: list[Path]) -> tuple[float, float]:
    from pymatgen.core import Structure

    with warnings.catch_warnings(action="ignore"):
        Structure.from_file(paths[0])  # its imports are not timed
        start, cpu_start = time.perf_counter(), time.process_time()
        for path in paths:
            Structure.from_file(path)
    return time.perf_counter() - start, time.process_time() - cpu_start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("crystals", type=Path)
    parser.add_argument("--files", type=int, default=50_000)
    parser.add_argument("--cores", type=int, default=n_cores())
    parser.add_argument("--form", choices=SYMPRECS, default="both")
    options = parser.parse_args()
    rates = measure_reading(options.crystals, options.files, options.cores, options.form)
    ours, theirs = rates
    for name, rate in rates._asdict().items():
        print(f"{name}: {rate.per_second:,.0f} files/s, {rate.per_cpu_second:,.0f} per CPU second")
    print(
        f"ratio: {ours.per_second / theirs.per_second:.1f} by the clock, "
        f"{ours.per_cpu_second / theirs.per_cpu_second:.1f} by CPU time"
    )


if __name__ == "__main__":
    main()
