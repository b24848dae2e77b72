"""A small search whose top ten go to DFT: `python -m benchmarks.confirmation`.

Its elements and sizes were chosen for the time that pw.x takes, on the competing phases too.
"""

import logging
from pathlib import Path

import polars as pl
import typer

import matformer

SYSTEMS, EXCLUDED = ["Li-*-Al", "Sc-*-Al"], "lanthanide,Cr,Mn,Fe,Co,Ni,O,F,Si"


def main(data: Path = Path("../shared/data"), work: Path = Path("workspace/confirmation")) -> None:
    known = [str(data / f"{name}.parquet") for name in ("mp_2018", "mp_2022_extra")]
    guesses = matformer.generate(
        SYSTEMS, prototypes=known[0], max_atoms=4, exclude=EXCLUDED, workspace=work
    )
    run = matformer.screen(
        guesses,
        hull=str(data / "mp_2022_hull.parquet"),
        known=known,
        where="novelty in ('new formula', 'new system')",
        relax=100,
        dft=10,
        workspace=work,
    )
    said = run.relaxations.join(run.rankings.select("id", "formula", "hull_energy"), on="id")
    said = said.select("id", "formula", models=pl.col("formation_energy") - pl.col("hull_energy"))
    rows = said.join(run.calculations.select("id", "e_above_hull", "message"), on="id")
    print(rows.write_csv(float_precision=3), run.summary)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    typer.run(main)
