"""The reference sets on the scale `mp-gga`, as the tools and benchmarks read them."""

from pathlib import Path

import numpy as np
import polars as pl

from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.crystal.elements import MAX_NUMBER
from matformer.crystal.formulas import composition_columns
from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.energies.element_references import reference_gaps
from matformer.energies.unearned import unearned_corrections
from matformer.hull import Hull, phase_table
from matformer.numerics.arrays import Floats

ENERGY = "formation_energy_per_atom"
SPLIT_BY_SYSTEM = ("wbm_2022", "alexandria_2022", "mp_2022_extra", "nrel_guesses")


def read_set(data: Path, name: str, split: str | None = None) -> pl.DataFrame:
    """With its `formula` and `chemsys` as this project writes them."""
    rows = pl.read_parquet(data / f"{name}.parquet")
    rows = rows.filter(split=split) if split else rows
    described = composition_columns(crystals_of(rows))
    return rows.with_columns(pl.Series(key, described[key]) for key in ("formula", "chemsys"))


def crystals_of(rows: pl.DataFrame, prefix: str = "") -> Crystals:
    columns = {name: prefix + name for name in STRUCTURE_SCHEMA.names}
    return Crystals.from_arrow(rows.select(**columns).to_arrow())


def held_out_systems(data: Path, names: tuple[str, ...] = SPLIT_BY_SYSTEM) -> set[str]:
    sets = (read_set(data, name).filter(pl.col("split") != "train") for name in names)
    return {system for rows in sets for system in rows["chemsys"]}


def hull_of_2022(data: Path, *, strict: bool = False) -> Hull:
    rows = pl.read_parquet(data / "mp_2022_hull.parquet")
    atoms = bare_atoms(map(parse_formula, rows["formula"]))
    energies = rows[ENERGY].to_numpy() + (unearned_corrections(atoms) if strict else 0)
    hull = Hull([phase_table(atoms, energies, rows["formula"], rows["formula"])])
    hull.reference_gaps = None if strict else reference_gaps(hull)
    return hull


def from_our_elements(data: Path, rows: pl.DataFrame) -> pl.DataFrame:
    """The Materials Project's labels of 2022, counted from the elements that WBM's are."""
    gaps = element_shares(crystals_of(rows)) @ reference_gaps(hull_of_2022(data))
    return rows.with_columns(pl.col(ENERGY) - gaps)


def element_energies(data: Path, crystals: Crystals) -> Floats:
    """eV/atom: the total energy of each crystal's atoms in their pure elements."""
    rows = pl.read_parquet(data / "mp_2022_elements.parquet")
    table = np.zeros(MAX_NUMBER + 1)
    table[rows["number"]] = rows["energy_per_atom"]
    return element_shares(crystals) @ table
