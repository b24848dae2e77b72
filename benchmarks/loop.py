"""The README's loop, command by command, beside an earlier commit with its own force field."""

import sys
import tempfile
from pathlib import Path

from benchmarks.released import N_TURNS, RELEASED, ROOT, tree_of
from benchmarks.scale import run_watched
from benchmarks.tables import print_table


def time_loop(tree: Path, data: Path) -> dict[str, tuple[float, int]]:
    """Seconds and peak bytes, in an empty workspace."""
    with tempfile.TemporaryDirectory() as folder:
        library, known = Path(folder, "candidates.parquet"), data / "mp_2018.parquet"
        hull, new = data / "mp_2022_hull.parquet", ["--where", "not known_formula"]
        spread = ["--per-formula", "1", "--per-system", "3"]
        steps: dict[str, list[str | Path]] = {
            "generate": ["Li-*-O", "--prototypes", known, "--limit", "100000", "--output", library],
            "screen": [library, "--hull", hull, *new, "--relax", "200"],
            "export": ["--top", "50", *spread, "--format", "vasp", "--output", Path(folder, "dft")],
        }
        program, workspace = [sys.executable, "-m", "matformer"], ["--workspace", folder]
        return {
            name: run_watched([*program, name, *words, *workspace], tree)
            for name, words in steps.items()
        }


def compare_loops(data: Path, commit: str = RELEASED) -> None:
    trees = tree_of(commit), ROOT
    turns = [[time_loop(tree, data.resolve()) for tree in trees] for _ in range(N_TURNS)]
    rows = []
    for name in turns[0][0]:
        best = [min(turn[side][name] for turn in turns) for side in (0, 1)]
        rows.append([name, *(f"{seconds:.0f} s, {peak / 2**30:.2f} GiB" for seconds, peak in best)])
    print_table(["the README's loop", f"`{commit}`", "this code"], rows)
