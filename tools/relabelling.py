"""The Materials Project of 2018, with its energies on the scale `mp-gga`.

Over half of its crystals have a label of 2022. The others are converted: the corrections of 2018
are taken off, those of MP2020 put on, and the elements' changed references made up for by a
constant for each, fitted on training crystals that have both labels.
"""

import logging
from pathlib import Path

import numpy as np
import polars as pl

from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals, structure_of
from matformer.energies.corrections import mp2020_corrections, quietly, usual_entry
from matformer.files import write_whole
from matformer.numerics.arrays import Floats
from matformer.numerics.regression import least_deviations
from tools.reference import ENERGY, crystals_of, read_set

log = logging.getLogger(__name__)

RELABELLED = "mp_2018_relabelled.parquet"
N_FITTED, N_CHECKED = 6000, 1500


def relabelled_mp(data: Path, work: Path) -> pl.DataFrame:
    """`mp_2018` with new energies, and `is_converted`. It is kept in `work`."""
    path = work / RELABELLED
    if not path.exists():
        with write_whole(path) as partial:
            _relabel(data).write_parquet(partial)
    return pl.read_parquet(path)


def _relabel(data: Path) -> pl.DataFrame:
    new = pl.read_parquet(data / "mp_2022_labels.parquet").select("id", new=ENERGY)
    rows = read_set(data, "mp_2018").join(new, on="id", how="left", maintain_order="left")
    both, lacking = rows.drop_nulls("new"), rows.filter(pl.col("new").is_null())
    fitted, checked = (
        both.filter(split=split).sample(n, seed=0)
        for split, n in (("train", N_FITTED), ("val", N_CHECKED))
    )
    shares = element_shares(crystals_of(fitted))
    offsets = least_deviations(shares, fitted["new"].to_numpy() - _recorrected(fitted))

    def converted(part: pl.DataFrame) -> Floats:
        return _recorrected(part) + element_shares(crystals_of(part)) @ offsets

    misses = np.abs(converted(checked) - checked["new"].to_numpy())
    log.info("Conversion is off by %.4f eV/atom, median %.4f.", misses.mean(), np.median(misses))
    rows = rows.update(lacking.select("id", new=converted(lacking)), on="id")
    is_converted = pl.col("id").is_in(lacking["id"].implode())
    return rows.with_columns(pl.col("new").alias(ENERGY), is_converted=is_converted).drop("new")


def _recorrected(rows: pl.DataFrame) -> Floats:
    crystals = crystals_of(rows)
    return rows[ENERGY].to_numpy() - _corrections_of_2018(crystals) + mp2020_corrections(crystals)


def _corrections_of_2018(crystals: Crystals) -> Floats:
    from pymatgen.entries import compatibility

    kinds = compatibility.AnionCorrection, compatibility.UCorrection
    with quietly():
        scheme = compatibility.MaterialsProjectCompatibility()
        parts = [part for part in scheme.corrections if isinstance(part, kinds)]
        entries = (usual_entry(structure_of(crystals[c])) for c in range(len(crystals)))
        totals = [sum(part.get_correction(e).nominal_value for part in parts) for e in entries]
    return np.array(totals) / crystals.n_atoms
