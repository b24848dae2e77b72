"""How `spin=auto` does on JARVIS-DFT's magnetic moments: `python -m benchmarks.spin`."""

from pathlib import Path

import polars as pl
import typer

from matformer.espresso.settings import Settings
from tools.reference import crystals_of, read_set


def main(data: Path = Path("../shared/data"), least: float = 0.1) -> None:
    """A crystal counts as magnetic if its cell has over `least` μB."""
    labels = pl.read_parquet(data / "jarvis_2021_properties.parquet").select(
        "id", moment=pl.col("magmom_oszicar").abs(), part="split_magmom_oszicar"
    )
    rows = labels.drop_nulls().join(read_set(data, "jarvis_2021").unique("id"), on="id")
    cells, settings = crystals_of(rows), Settings()
    spins = [bool(settings.magnetic(cells[c])) for c in range(len(cells))]
    rows = rows.with_columns(has_spin=pl.Series(spins))
    is_magnetic, has_spin = pl.col("moment") > least, pl.col("has_spin")
    print(
        pl.concat([rows, rows.with_columns(part=pl.lit("all"))])
        .group_by("part")
        .agg(
            magnetic=is_magnetic.sum(),
            missed=(is_magnetic & ~has_spin).sum(),
            others=(~is_magnetic).sum(),
            others_with_spin=(~is_magnetic & has_spin).sum(),
        )
        .sort("part")
    )


if __name__ == "__main__":
    typer.run(main)
