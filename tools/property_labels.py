"""The labels of the bundled models that no reference set holds as a plain column."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.properties import Property, property_of

JARVIS, HSE = "jarvis_2021_properties", "mp_gaps_hse"


class Labels(NamedTuple):
    property: Property
    file: str  # joined by id to the set that has the structures
    values: pl.Expr
    split_column: str


def _mass(name: str, column: str) -> Labels:
    """The source writes 0 where it has no value."""
    quantity = Property(name=name, unit="m_e", transform="log10", default_threshold=0.1)
    return Labels(quantity, JARVIS, pl.when(pl.col(column) > 0).then(column), f"split_{column}")


DIELECTRIC = Labels(
    Property(name="dielectric_constant", unit="ε₀", transform="log10", default_threshold=0.05),
    JARVIS,
    (pl.col("epsx") + pl.col("epsy") + pl.col("epsz")) / 3,
    "split_epsx",
)
SLME = Labels(
    Property(name="slme", unit="%", minimum=0.0, default_threshold=5.0),
    JARVIS,
    pl.col("slme"),
    "split_slme",
)
# For each atom: the source's moment of a cell doubles with the cell, and its sign is arbitrary.
MAGNETIC_MOMENT = Labels(
    Property(name="magnetic_moment", unit="μB/atom", minimum=0.0, default_threshold=0.1),
    JARVIS,
    pl.col("magmom_oszicar").abs() / pl.col("numbers").list.len(),
    "split_magmom_oszicar",
)
SEEBECK = Labels(
    Property(name="n_seebeck", unit="μV/K", default_threshold=50.0),
    JARVIS,
    pl.col("n_Seebeck"),
    "split_n_Seebeck",
)
ELECTRON_MASS = _mass("electron_mass", "avg_elec_mass")
HOLE_MASS = _mass("hole_mass", "avg_hole_mass")
HSE_GAP = Labels(property_of("hse_band_gap"), HSE, pl.col("band_gap_hse"), "split")


def labelled_rows(data: Path, structures: str, labels: Labels) -> pl.DataFrame:
    """The structure, the source's columns, `split`, and the label under its property's name."""
    cells = pl.read_parquet(data / f"{structures}.parquet")
    cells = cells.select("id", *STRUCTURE_SCHEMA.names, "split")
    rows = cells.join(pl.read_parquet(data / f"{labels.file}.parquet"), "id", maintain_order="left")
    name = labels.property.name
    rows = rows.with_columns(labels.values.alias(name), split=labels.split_column)
    return rows.drop_nulls([name, "split"])
