"""The property models on their leaderboards' test splits: `python -m benchmarks.properties`."""

from pathlib import Path

import numpy as np
import polars as pl
import typer

import matformer
from matformer.graph.builder import build_graphs
from matformer.trained.estimates import chance_between, chance_metal
from tools.bundle import PLANS
from tools.property_labels import Labels, labelled_rows
from tools.reference import crystals_of


def predicted(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    found = matformer.load(name).predict_crystals(crystals_of(rows), rows["id"].to_list())
    return rows.hstack(found.select("value", "lower", "upper"))


def main(data: Path = Path("../shared/data")) -> None:
    value, n_atoms = pl.col("value"), pl.col("numbers").list.len()
    on_leaderboard = {
        "jarvis-dielectric-constant": value - pl.col("epsx"),
        "jarvis-magnetic-moment": value * n_atoms - pl.col("magmom_oszicar"),
    }
    for name, plan in PLANS.items():
        if isinstance(plan.column, Labels):
            rows = predicted(name, labelled_rows(data, plan.file, plan.column).filter(split="test"))
            true = pl.col(plan.column.property.name)
            misses = {
                "mae": value - true,
                "mae_of_their_quantity": on_leaderboard.get(name, value - true),
            }
            covered = true.is_between("lower", "upper").mean()
            figures = rows.select(
                n=pl.len(), covered=covered, **{k: v.abs().mean() for k, v in misses.items()}
            )
            print(name, figures.row(0, named=True), matformer.load(name).card.label_range)

    cells = pl.read_parquet(data / "mp_2018.parquet").rename({"band_gap": "pbe"})
    measured = pl.read_parquet(data / "experimental_gaps.parquet").select("band_gap", id="mp_id")
    rows = cells.join(measured, on="id")
    for name in ("mp-hse-band-gap", "jarvis-mbj-band-gap", "mp-band-gap"):
        gaps = predicted(name, rows).with_columns(miss=value - pl.col("band_gap"))
        open_gaps = gaps.filter(pl.col("band_gap") > 0)["miss"].to_numpy()
        print(
            f"{name} against {len(gaps):,} measured gaps: "
            f"MAE {np.abs(gaps['miss'].to_numpy()).mean():.2f} eV; "
            f"of the {len(open_gaps):,} over 0, "
            f"{np.abs(open_gaps).mean():.2f}, bias {open_gaps.mean():.2f}"
        )

    rows, model = cells.filter(split="test"), matformer.load("mp-band-gap")
    scores = model.score(build_graphs(crystals_of(rows), model.card.graph))
    for what, chance, truth in (
        ("a metal", chance_metal(model.card, scores), rows["pbe"] < 0.01),
        (
            "1.1 to 1.6 eV",
            chance_between(model.card, scores, 1.1, 1.6),
            rows["pbe"].is_between(1.1, 1.6),
        ),
    ):
        bins = pl.DataFrame({"promised": chance, "true": truth}).group_by(
            bin=(5 * pl.col("promised")).floor()
        )
        print(what, bins.agg(pl.len(), pl.all().mean().round(2)).sort("bin").drop("bin").rows())


if __name__ == "__main__":
    typer.run(main)
