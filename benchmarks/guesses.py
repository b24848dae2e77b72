"""How well guesses are judged: `python -m benchmarks.guesses network|wbm|nrel|promises|top`.

Where a force field gives the verdict, it is not the one that labelled the model's training set.
"""

import tempfile
from itertools import islice
from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import typer

import matformer
from benchmarks.libraries import generated
from flows.stages.export import INDEX_NAME, export_run
from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.energies.element_references import strict_surcharge
from matformer.generation.candidates import scaled
from matformer.generation.systems import system_name
from matformer.numerics.arrays import Floats
from matformer.numerics.hardware import use_threads
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.catalogue import open_force_field
from matformer.relaxation.published_weights import NEQUIX
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL
from storage.disk.runs import find_run
from storage.disk.workspace import Workspace
from tools.calibrating import scores_of
from tools.labelling import draw_systems, side_of
from tools.reference import ENERGY, crystals_of, element_energies, hull_of_2022, read_set

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

Data = Annotated[Path, typer.Option(help="The reference sets.")]
Library = Annotated[Path | None, typer.Option(help="Where to keep the generated library.")]
DATA = Path("../shared/data")
JUDGE = "sevennet-l3i5"


def within_formula(rows: pl.DataFrame, energies: Floats) -> Floats:
    """The sizes of the errors against NREL's energies, less each formula's mean error."""
    errors = rows.select("formula", error=energies - rows["energy_per_atom"]).drop_nans()
    return (
        errors.select(pl.col("error") - pl.col("error").mean().over("formula"))["error"]
        .abs()
        .to_numpy()
    )


def judged(data: Path, crystals: Crystals, judge: str) -> Floats:
    """The worse distance from the hull of 2022, by one force field alone, after it has relaxed."""
    use_threads(1)
    results = relax_crystals(crystals, open_force_field(judge, "cpu"))
    cells = Crystals.stack(each.crystal for each in results)
    energies = np.array([each.energy for each in results])
    if calibration := energy_calibration(judge):
        energies = calibration.on_scale(cells, energies)
    else:
        energies -= element_energies(data, cells)
    hull, strict = (hull_of_2022(data, strict=s) for s in (False, True))
    levels = (each.decompose(cells)["hull_energy"].to_numpy() for each in (hull, strict))
    return energies - np.minimum(
        next(levels), next(levels) - strict_surcharge(hull, cells, exact=True)
    )


def _f1(rows: pl.DataFrame, errors: Floats) -> float:
    is_stable, is_chosen = ((rows["hull_distance"].to_numpy() + e) <= 0 for e in (0, errors))
    return float(2 * (is_stable & is_chosen).sum() / (is_stable.sum() + is_chosen.sum()))


@app.command()
def network(data: Data = DATA, model: str = GGA_MODEL, split: str = "test") -> None:
    """A model alone, on hypothetical crystals as DFT relaxed them."""
    loaded, of_wbm = matformer.load(model), read_set(data, "wbm_2022", split)
    sets = {
        "WBM": of_wbm,
        "Its oxides": of_wbm.filter(pl.col("numbers").list.contains(8)),
        "Alexandria": read_set(data, "alexandria_2022", split),
    }
    for name, rows in sets.items():
        found = loaded.predict_crystals(crystals_of(rows), rows["id"].to_list())
        errors = (found["value"] - rows[ENERGY]).to_numpy()
        covered = rows[ENERGY].is_between(found["lower"], found["upper"]).to_numpy()
        print(
            f"{name}: {len(rows):,} crystals, MAE {abs(errors).mean():.4f}, "
            f"{covered.mean():.1%} covered, F1 {_f1(rows, errors):.3f}"
        )


@app.command()
def wbm(data: Data = DATA, split: str = "test", force_field: str = NEQUIX) -> None:
    """Through `relax`, from DFT's cells at 0.8 to 1.25 times their volume."""
    rows = read_set(data, "wbm_2022", split)
    scales = np.random.default_rng(0).uniform(0.8, 1.25, len(rows)) ** (1 / 3)
    found = _relaxed(rows["id"], scaled(crystals_of(rows), scales), force_field)
    errors = (found - rows[ENERGY]).to_numpy()
    print(
        f"{np.isfinite(errors).sum():,} of {len(rows):,} were relaxed: "
        f"MAE {np.nanmean(abs(errors)):.4f}, F1 {_f1(rows, errors):.3f}"
    )


def _relaxed(ids: pl.Series, cells: Crystals, force_field: str) -> pl.Series:
    with tempfile.TemporaryDirectory() as folder:
        given = pl.DataFrame(cells.to_arrow()).with_columns(ids)
        done = matformer.relax(given, force_field=force_field, workspace=folder)
    return ids.to_frame().join(done, on="id", how="left", maintain_order="left")["formation_energy"]


@app.command()
def nrel(
    data: Data = DATA, model: str = GGA_UNRELAXED_MODEL, split: str = "test", size: int = 600
) -> None:
    """Real guesses against their DFT energies: from the guess, and on a sample after relaxing."""
    rows, loaded = read_set(data, "nrel_guesses", split), matformer.load(model)
    guessed = scores_of(loaded, crystals_of(rows, "initial_"))["estimate"]
    print(f"All {len(rows):,} guesses: MAE {within_formula(rows, guessed.to_numpy()).mean():.4f}")
    if not size:
        return
    sample = rows.with_columns(guessed).sample(size, seed=0)
    both = sample.with_columns(_relaxed(sample["id"], crystals_of(sample, "initial_"), NEQUIX))
    for name, energies in (("before", "estimate"), ("after", "formation_energy")):
        misses = within_formula(both, both[energies].fill_null(both["estimate"]).to_numpy())
        print(f"{name.title()} relaxing: MAE {misses.mean():.4f}, median {np.median(misses):.4f}")


def unseen_systems(n_systems: int) -> list[str]:
    names = map(system_name, draw_systems(np.random.default_rng(2026)))
    return list(islice((name for name in names if side_of(name) == "test"), n_systems))


@app.command()
def promises(
    data: Data = DATA, model: str = GGA_UNRELAXED_MODEL, size: int = 400, library: Library = None
) -> None:
    """The sum of p_stable in systems that no label came from, against a force field's count.

    The likelier a candidate, the likelier it is to be sampled, and each counts for as many as that
    makes it stand for.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = generated(data, unseen_systems(60), 18_000, library or Path(folder) / "a.parquet")
        hull = str(data / "mp_2022_hull.parquet")
        run = matformer.screen(path, models=model, hull=hull, min_ewt=0, workspace=folder)
        rows = run.rankings.select("id", "p_stable").join(run.candidates, on="id").sort("id")
    weights = rows["p_stable"].to_numpy() ** 0.5 + 0.03
    chances = np.minimum(1, size * weights / weights.sum())
    drawn = np.random.default_rng(0).random(len(rows)) < chances
    counts = (judged(data, crystals_of(rows.filter(drawn)), JUDGE) <= 0) / chances[drawn]
    print(
        f"Of {len(rows):,} candidates, p_stable sums to {rows['p_stable'].sum():.0f}. From "
        f"{drawn.sum()} sampled, {JUDGE} counts {counts.sum():.0f} ± {np.linalg.norm(counts):.0f}."
    )


@app.command()
def top(
    systems: Annotated[list[str], typer.Argument()],
    data: Data = DATA,
    limit: int = 100_000,
    work: Path = Path("workspace/top"),
) -> None:
    """The README's loop, and its 50 exported crystals before Nequix alone and before another."""
    import ase.io

    root, known = Workspace(work), str(data / "mp_2018.parquet")
    for system in systems:
        with tempfile.TemporaryDirectory() as folder:
            path, output = Path(folder) / "guesses.parquet", Path(folder) / "dft"
            matformer.generate(system, prototypes=known, limit=limit, output=path, workspace=work)
            matformer.screen(
                str(path),
                hull=str(data / "mp_2022_hull.parquet"),
                known=known,
                where="not known_formula and novelty != 'known crystal'",
                relax=200,
                workspace=work,
            )
            export_run(root, find_run(root), output, 50, "extxyz", per_formula=1, per_system=3)
            index = pl.read_csv(output / INDEX_NAME)
            files = (ase.io.read(output / name) for name in index["file"])
            cells = Crystals.stack(map(crystal_from_structure, files))
        _show(index, {judge: judged(data, cells, judge) for judge in (NEQUIX, JUDGE)})


def _show(index: pl.DataFrame, above: dict[str, Floats]) -> None:
    shown = ["formula", "space_group", "e_above_hull", "e_above_hull_strict", "p_stable"]
    table = index.select(
        *shown, *map(pl.Series, above, above.values()), "oxidation_states", "caution"
    )
    print(table.write_csv(float_precision=3), f"p_stable sums to {index['p_stable'].sum():.0f}.")
    for judge, distances in above.items():
        print(
            f"{judge}: {(distances <= 0).sum()} on or below the hull, {(distances <= 0.025).sum()} "
            f"within 0.025, {(~(distances <= 0.1)).sum()} over 0.1."
        )


if __name__ == "__main__":
    app()
