"""`make scale`: the real `matformer screen` on 100,000 and 1,000,000 distinct crystals."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import duckdb
import psutil
import typer

from benchmarks.libraries import read_crystals, write_large_library
from benchmarks.tables import print_table


def run_watched(command: list[str | Path], folder: Path | None = None) -> tuple[float, int]:
    """Seconds, and the peak of the summed resident memory of the process and all its children."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, cwd=folder)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.2)
    if process.returncode:
        raise typer.Exit(process.returncode)
    return time.perf_counter() - start, peak


def measure(data: Path, n_crystals: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        library, workspace = Path(folder, "library.parquet"), Path(folder, "workspace")
        write_large_library(read_crystals(data / "jarvis_2021.parquet"), n_crystals, library)
        program = Path(sys.executable).with_name("matformer")
        command: list[str | Path] = [program, "screen", library, "--precision", "fast"]
        command += ["--workspace", workspace]
        seconds, memory = run_watched(command)
        start = time.perf_counter()
        with duckdb.connect(workspace / "screening.duckdb", read_only=True) as database:
            database.execute("SELECT * FROM latest_rankings ORDER BY rank LIMIT 100").fetchall()
        query = time.perf_counter() - start
        disk = sum(path.stat().st_size for path in workspace.rglob("*"))
        # Both of these find their scores stored, so they differ by the hull's work alone.
        again, _ = run_watched(command)
        with_hull, hull_memory = run_watched([*command, "--hull", data / "jarvis_2021.parquet"])
        # Relaxing needs the scale mp-gga, so this run builds and scores everything again.
        command += ["--hull", data / "mp_2022_hull.parquet", "--relax", str(n_crystals // 1000)]
        relaxing, relaxing_memory = run_watched(command)
    return [
        f"{n_crystals:,}",
        f"{seconds:.0f}",
        f"{max(memory, hull_memory) / 2**30:.2f}",
        f"{disk / 1e9:.2f}",
        f"{query:.2f}",
        f"{(with_hull - again) / seconds:.0%}",
        f"{relaxing:.0f} s, {relaxing_memory / 2**30:.2f} GiB",
    ]


def main(
    sizes: Annotated[list[int] | None, typer.Argument()] = None,
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
) -> None:
    header = [
        "crystals",
        "seconds",
        "peak memory, GiB",
        "workspace, GB",
        "top 100, s",
        "a hull adds",
        "with a thousandth relaxed",
    ]
    print_table(header, [measure(data, n) for n in sizes or (100_000, 1_000_000)])


if __name__ == "__main__":
    typer.run(main)
