"""Disordered crystals: how many get a prediction and how fast, and a model of Tc.

python -m benchmarks.disorder predict DATA_FOLDER
python -m benchmarks.disorder train DATA_FOLDER [--epochs N] [--orderings N] [--judge-on val]
"""

import argparse
import io
import os
import subprocess
import sys
import time
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from matformer.trained.catalogue import GGA_UNRELAXED_MODEL

SIDES = ["train"] * 7 + ["val", "test", "test"]


def command(*arguments: object) -> tuple[pl.DataFrame, float, float]:
    """What `matformer` prints, with its seconds by the clock and of CPU, start-up included."""
    words = [sys.executable, "-m", "matformer", *map(str, arguments)]
    started, before = time.perf_counter(), os.times()
    printed = subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    table = pl.read_csv(io.BytesIO(printed), infer_schema_length=None)
    return table, time.perf_counter() - started, cpu


def measure_predictions(data: Path, model: str, n_orderings: int) -> None:
    for name in ("electrolytes", "superconductors"):
        path = data / f"disordered_{name}.parquet"
        n_given = len(pl.read_parquet(path, columns=["id"]))
        rows, clock, cpu = command("predict", path, "--orderings", n_orderings, "--model", model)
        mixed = rows.drop_nulls("n_orderings")
        print(
            f"{name}: {len(rows)} of {n_given} predicted ({len(rows) / n_given:.1%}), "
            f"{len(rows) / clock:.1f} a second, {len(rows) / cpu:.1f} a CPU second; "
            f"{rows['in_domain'].sum()} in the domain, {mixed['too_dilute'].count()} too dilute"
        )
        figures = mixed.select("n_atoms", "composition_miss", "spread")
        print(pl.concat([figures.median(), figures.max()], how="vertical_relaxed"))


def measure_training(data: Path, n_orderings: int, n_epochs: int, side: str) -> None:
    """Every doping of one parent crystal is on the same side of the split."""
    table = pl.read_parquet(data / "disordered_superconductors.parquet").drop_nulls("tc")
    sides = [SIDES[zlib.crc32(parent.encode()) % len(SIDES)] for parent in table["parent_id"]]
    table = table.with_columns(split=pl.Series(sides))
    with TemporaryDirectory() as scratch:
        source, held_out = Path(scratch, "all.parquet"), Path(scratch, "held_out.parquet")
        table.write_parquet(source)
        table.filter(split=side).write_parquet(held_out)
        shared = ("--orderings", n_orderings, "--workspace", Path(scratch, "workspace"))
        recipe = ("--target", "tc", "--name", "tc", "--preset", "compact", "--epochs", n_epochs)
        _, clock, cpu = command("train", source, *recipe, *shared)
        predicted, _, _ = command("predict", held_out, "--model", "tc", *shared)
    rows, tc = predicted.join(table, on="id"), pl.col("tc")
    median = table.filter(split="train")["tc"].median()
    print(
        f"Trained in {clock:.0f} s, {cpu:.0f} CPU s, on", dict(table["split"].value_counts().rows())
    )
    print(
        rows.select(
            n=pl.len(),
            n_parents=pl.col("parent_id").n_unique(),
            mae=(pl.col("value") - tc).abs().mean(),
            mae_of_median=(median - tc).abs().mean(),
            within_interval=tc.is_between("lower", "upper").mean(),
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["predict", "train"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default=GGA_UNRELAXED_MODEL)
    parser.add_argument("--orderings", type=int, help="by default 4 to predict, and 2 to train")
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--judge-on", choices=["val", "test"], default="test")
    given = parser.parse_args()
    if given.what == "predict":
        measure_predictions(given.data, given.model, given.orderings or 4)
    else:
        measure_training(given.data, given.orderings or 2, given.epochs, given.judge_on)


if __name__ == "__main__":
    main()
