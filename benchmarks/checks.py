"""The checks against DFT: `python -m benchmarks.checks phonons`, and so on.

Settings were chosen on `--split val`, a quarter of each set by a hash of the id.
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np
import polars as pl
import typer
import xxhash
from ase.spacegroup import crystal

import matformer
from flows.stages.force_fields import choose_force_field
from flows.stages.refine.check import run_checks
from matformer.choices import AUTO
from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.methods import Check, Context
from matformer.methods.checks.elasticity import Elasticity
from matformer.methods.checks.phonons import Phonons
from matformer.methods.checks.voltage import Voltage
from matformer.methods.checks.window import Window
from storage.disk.workspace import Workspace
from storage.jobs.executors import LocalExecutor
from tools.reference import hull_of_2022

DATA = Path("../shared/data")
CLEARLY_STABLE, CLEARLY_UNSTABLE = -0.1, -1.0  # THz
Split = Annotated[str, typer.Option(help="val or test.")]
ForceFieldName = Annotated[str, typer.Option(help="As for matformer check.")]
app = typer.Typer(help=__doc__)


def sample(rows: pl.DataFrame, split: str, size: int) -> pl.DataFrame:
    rows = rows.drop_nulls("lattice")
    hashes = np.array([xxhash.xxh32_intdigest(id.encode()) for id in rows["id"]])
    return (
        rows.with_columns(hash=hashes)
        .filter((hashes % 4 == 0) == (split == "val"))
        .sort("hash")[:size]
    )


def checked(
    check: Check, rows: pl.DataFrame, force_field: str = AUTO, *, timed: bool = False
) -> pl.DataFrame:
    """The rows with the check's columns, as `ours_...`, and if `timed` each one's CPU seconds."""
    cells = rows.select("id", "lattice", "numbers", "frac_coords", formation_energy=None)
    choice, parts = choose_force_field(force_field, "cpu"), []
    with TemporaryDirectory() as folder:
        for part in cells.iter_slices(1) if timed else [cells]:
            start = time.process_time()
            done = run_checks(Workspace(folder), [check], part, None, choice, LocalExecutor())
            parts.append(
                done.columns.with_columns(seconds=(time.process_time() - start) / len(part))
            )
    found = pl.concat(parts)
    seconds = found["seconds"].to_numpy().mean()
    reasons = found[f"{check.name}_message"].drop_nulls().str.replace_all(r"\d+", "N")
    print(f"{len(rows)} crystals, by {found['checked_with'][0]}; {seconds:.2f} CPU s each.")
    for reason, n in reasons.value_counts(sort=True).iter_rows():
        print(f"{n} have no value: {reason}")
    return rows.hstack(found.rename(lambda name: f"ours_{name}"))


@app.command()
def phonons(
    split: Split = "test", size: int = 200, data: Path = DATA, force_field: ForceFieldName = AUTO
) -> None:
    rows = pl.read_parquet(data / "phonon_stability.parquet")
    lowest = pl.col("min_frequency")
    halves = rows.filter(lowest > CLEARLY_STABLE), rows.filter(lowest < CLEARLY_UNSTABLE)
    rows = pl.concat(sample(half, split, size // 2) for half in halves)
    rows = checked(Phonons(), rows, force_field, timed=True)
    print(f"Median {np.median(rows['ours_seconds']):.2f} CPU s. One with no value counts as wrong.")
    for threshold in (-0.05, -0.1, -0.2, -0.3, -0.5) if split == "val" else (Phonons.threshold,):
        is_stable = lowest > CLEARLY_STABLE
        right = ((pl.col("ours_min_frequency") >= threshold) == is_stable).fill_null(False)
        shares = rows.select(
            all=right.mean(),
            stable=right.filter(is_stable).mean(),
            unstable=right.filter(~is_stable).mean(),
        )
        print(f"Right at {threshold} THz: {shares.row(0, named=True)}")
    miss = rows["ours_max_frequency"] - rows["max_frequency"]
    print(f"The highest frequency is off by {miss.to_frame().mean().item():.2f} THz on average.")


@app.command()
def frequencies(
    split: Split = "test", size: int = 200, data: Path = DATA, force_field: ForceFieldName = AUTO
) -> None:
    """The highest frequency of binaries that are all dynamically stable by PBE."""
    rows = sample(pl.read_parquet(data / "kappa_103.parquet"), split, size)
    rows = checked(Phonons(), rows, force_field)
    error = pl.col("ours_max_frequency") / pl.col("frequencies").list.max() - 1
    size_of_error, bias = rows.select(size=error.abs().mean(), bias=error.mean()).row(0)
    print(f"The highest frequency: mean relative error {size_of_error:.2%}, bias {bias:+.2%}")
    print(f"{rows['ours_dynamically_stable'].sum()} are dynamically stable.")


@app.command()
def heat_capacity(
    split: Split = "test", size: int = 200, data: Path = DATA, force_field: ForceFieldName = AUTO
) -> None:
    rows = sample(pl.read_parquet(data / "phonon_heat_capacity.parquet"), split, size)
    true = pl.col("heat_capacity") / pl.col("numbers").list.len()
    rows = checked(Phonons(), rows, force_field)
    errors = rows.select((pl.col("ours_heat_capacity") / true - 1).abs())
    print(f"Mean relative error {errors.mean().item():.2%}")


@app.command()
def elasticity(split: Split = "test", size: int = 200, data: Path = DATA) -> None:
    rows = sample(pl.read_parquet(data / "elastic_tensors.parquet"), split, size)
    rows = checked(Elasticity(), rows)
    print(f"{(~rows['ours_elastically_stable']).sum()} fail Born's criterion, and have no moduli.")
    for by in ("elastic", "network"):
        for kind in ("bulk", "shear"):
            miss = pl.col(f"ours_{by}_{kind}_modulus") - pl.col(f"{kind}_modulus_vrh")
            print(f"{by} {kind}: MAE {rows.select(miss.abs().mean()).item():.1f} GPa")


@app.command()
def voltage(split: Split = "test", size: int = 200, data: Path = DATA) -> None:
    rows = pl.read_parquet(data / "battery_voltages.parquet")
    has_ion = (
        pl.col("charged_formula")
        .str.extract_all("[A-Z][a-z]?")
        .list.contains(pl.col("working_ion"))
    )
    rows = sample(rows.filter(~has_ion), split, size)
    rows = pl.concat(checked(Voltage(ion), part) for (ion,), part in rows.group_by("working_ion"))
    miss = pl.col("ours_voltage") - pl.col("average_voltage")
    for name, part in (
        ("All", rows),
        ("Labels under 7 V", rows.filter(pl.col("average_voltage").abs() < 7)),
    ):
        n, mae, bias = part.select(n=miss.count(), mae=miss.abs().mean(), bias=miss.median()).row(0)
        print(f"{name}: {n} with a value, MAE {mae:.3f} V, median error {bias:.3f} V")


@app.command()
def window(data: Path = DATA) -> None:
    """The set has no structures, so each formula is put on the hull."""
    rows = pl.read_parquet(data / "electrolyte_windows.parquet").drop_nulls("formula")
    context, misses = Context("", hull_of_2022(data)), []
    for row in rows.iter_rows(named=True):
        ours = Window("Li").derive(bare_atoms([parse_formula(row["formula"])])[0], {}, context)
        true = row["reduction_potential"], row["oxidation_potential"]
        misses.append(np.subtract((ours["window_low"], ours["window_high"]), true))
        print(row["formula"], true, *ours.values())
    print("MAE of the limits: {:.3f} and {:.3f} V".format(*np.abs(misses).mean(axis=0)))


@app.command()
def perovskites(data: Path = DATA) -> None:
    """A screen of new halide double perovskites, with their soft modes followed."""
    places = [(0.25, 0.25, 0.25), (0.5, 0.5, 0.5), (0, 0, 0), (0.247, 0, 0)]
    parent = crystal(["Cs", "Ag", "Bi", "Cl"], places, spacegroup=225, cellpar=10.8)
    changes = ["Cs=K,Rb,Cs", "Ag=Li,Na,K,Cu,Ag,Tl", "Bi=Sc,Y,La,Al,Ga,In,Sb,Bi,Rh", "Cl=F,Cl,Br,I"]
    with TemporaryDirectory() as folder:
        parent.write(path := f"{folder}/parent.cif")
        run = matformer.screen(
            matformer.generate(from_=path, replace=changes, workspace=folder),
            hull=str(data / "mp_2022_hull.parquet"),
            where="not known_formula",
            relax=60,
            checks=["phonons"],
            workspace=folder,
        )
        rows = run.rankings.drop_nulls("min_frequency")
        top = run.rankings.head(10)
    shown = "formula", "space_group", "e_above_hull_strict", "p_stable", "min_frequency", "parent"
    cubic = rows.filter(pl.col("parent").is_null())["dynamically_stable"]
    print(top.select(shown).write_csv(float_precision=3))
    n_stable = top["dynamically_stable"].sum()
    print(f"Stable: {n_stable} of the top ten, and {cubic.sum()} of the {len(cubic)} cubic ones.")


if __name__ == "__main__":
    app()
