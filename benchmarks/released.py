"""Large libraries from Parquet to DuckDB, and the first `predict`, beside an earlier commit."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq
import torch

from benchmarks import stages
from benchmarks.libraries import (
    as_table,
    displaced,
    fair_sample,
    generated,
    read_crystals,
    write_large_library,
)
from benchmarks.tables import print_table
from matformer.numerics.hardware import Precision

RELEASED = "9025a05"
ROOT = Path(__file__).parents[1]
KEPT = ROOT / "workspace" / "bench"  # what takes minutes to make: libraries and compiled code
N_LIKE, N_DISPLACED, N_GENERATED = 100_000, 40_000, 50_000
N_TURNS = 3


class Library(NamedTuple):
    path: Path
    model: str
    hull: Path | None = None


def large_libraries(data: Path) -> dict[str, Library]:
    KEPT.mkdir(parents=True, exist_ok=True)
    like, moved = KEPT / f"like-{N_LIKE}.parquet", KEPT / f"displaced-{N_DISPLACED}.parquet"
    if not moved.exists():
        write_large_library(read_crystals(data / "jarvis_2021.parquet"), N_LIKE, like)
        crystals = displaced(read_crystals(like).take(range(N_DISPLACED)))
        pq.write_table(as_table(crystals), moved, compression="zstd")
    guesses = generated(data, ["Li-*-O"], N_GENERATED, KEPT / f"generated-{N_GENERATED}.parquet")
    hull = (data / "mp_2018.parquet").resolve()
    return {
        "JARVIS-like": Library(like, "jarvis-formation-energy"),
        "displaced": Library(moved, "jarvis-formation-energy"),
        "`Li-*-O`, with a hull": Library(guesses, "mp-formation-energy-unrelaxed", hull),
    }


def tree_of(commit: str) -> Path:
    if not (tree := KEPT / commit).exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(
            ["tar", "-x", "-C", part := tempfile.mkdtemp(dir=KEPT)], input=archive, check=True
        )
        Path(part).rename(tree)
    return tree


@contextmanager
def screener(tree: Path, device: str) -> Iterator[Callable[[Library, Precision], float]]:
    """Gives crystals a second, from a process that runs the code in `tree` and stays warm."""
    command = [sys.executable, "-P", "-W", "ignore", str(Path(__file__).with_name("screener.py"))]
    pipe, environment = subprocess.PIPE, os.environ | {"PYTHONPATH": str(tree)}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        asks, answers = process.stdin, process.stdout
        assert asks and answers
        assert Path(answers.readline()).is_relative_to(tree), "it imported other code"

        def rate(library: Library, precision: Precision) -> float:
            criteria = {"precision": precision, "hull": [library.hull] if library.hull else []}
            order = [library.path, library.model, device, criteria]
            print(json.dumps(order, default=str), file=asks, flush=True)
            return pq.read_metadata(library.path).num_rows / float(answers.readline())

        yield rate


def compare_screening(data: Path, device: torch.device, commit: str = RELEASED) -> None:
    """The two take turns, and the best of each counts, so that compiling and noise do not."""
    rows = []
    with screener(tree_of(commit), device.type) as then, screener(ROOT, device.type) as now:
        for name, library in large_libraries(data).items():
            turns = [(then(library, "fast"), now(library, "fast")) for _ in range(N_TURNS)]
            before, fast = map(max, zip(*turns, strict=True))
            exact, crystals = now(library, "exact"), read_crystals(library.path)
            plain = stages.Baseline(
                fair_sample(crystals, stages.BASELINE_EDGES), device
            ).whole_rate()
            sizes = [f"{len(crystals):,}", f"{crystals.n_atoms.mean():.0f}", f"{plain:.1f}"]
            rates = [f"{rate:,.0f} ({rate / plain:.0f}x)" for rate in (before, exact, fast)]
            rows.append([name, *sizes, *rates, f"{fast / before:.2f}x"])
            print(name, *(f"{a:,.0f} | {b:,.0f};" for a, b in turns), file=sys.stderr, flush=True)
    print("Parquet to DuckDB, in crystals a second (times the baseline):\n")
    rates = ["baseline", f"`{commit}`, `fast`", "`exact`", "`fast`", f"`fast` over `{commit}`"]
    print_table(["library", "crystals", "atoms", *rates], rows)


def time_start_up(commit: str = RELEASED) -> None:
    from ase.build import bulk

    def predict(tree: Path, cache: str | None = None) -> None:
        entry = "matformer.__main__" if (tree / "matformer/__main__.py").exists() else "flows.cli"
        command = [sys.executable, "-c", f"from {entry} import main; main()", "predict", path]
        compiled = {"NUMBA_CACHE_DIR": cache or tempfile.mkdtemp(dir=folder)}
        subprocess.run(
            command, cwd=tree, env=os.environ | compiled, check=True, capture_output=True
        )

    with tempfile.TemporaryDirectory() as folder:
        bulk("NaCl", "rocksalt", 5.64).write(path := f"{folder}/NaCl.cif")
        firsts = [partial(predict, tree) for tree in (tree_of(commit), ROOT)]
        turns = [[stages.seconds(first, 1) for first in firsts] for _ in range(N_TURNS)]
        before, first = map(min, zip(*turns, strict=True))
        laters = [partial(first, f"{folder}/kept") for first in firsts]
        turns = [[stages.seconds(each, 1) for each in laters] for _ in range(1 + N_TURNS)]
        later_before, later = map(min, zip(*turns, strict=True))
    print(f"The first `matformer predict`: {first:.1f} s; in {commit}: {before:.1f} s.")
    print(f"Later ones: {later:.2f} s; in {commit}: {later_before:.2f} s.\n", flush=True)
