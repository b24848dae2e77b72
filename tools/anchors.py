"""Label the binaries by which a hull's elements are checked: `python -m tools.anchors`."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import typer

from matformer.crystal.crystals import Crystals
from matformer.energies.element_references import ANCHORS
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.catalogue import open_force_field
from matformer.relaxation.published_weights import NEQUIX
from tools.reference import ENERGY, crystals_of, hull_of_2022, read_set

N_AN_ELEMENT, MAX_ATOMS = 18, 12


def main(data: Path = Path("../shared/data")) -> None:
    """For each element, the smallest stable binaries of which it is at least a third."""
    rows = read_set(data, "mp_2018").sort(ENERGY, "id").unique("formula", keep="first")
    rows = rows.with_columns(n_atoms=pl.col("numbers").list.len()).filter(
        pl.col("numbers").list.n_unique() == 2, pl.col("n_atoms") <= MAX_ATOMS, split="train"
    )
    rows = rows.filter(hull_of_2022(data).knows_formulas(crystals_of(rows))).sort("n_atoms", "id")
    sites = rows.select("id", "n_atoms", "numbers").explode("numbers")
    shares = sites.group_by("id", "n_atoms", "numbers", maintain_order=True).len()
    chosen = shares.filter(3 * pl.col("len") >= pl.col("n_atoms")).group_by("numbers")
    rows = rows.join(chosen.head(N_AN_ELEMENT), on="id", how="semi").sort("formula")
    results = relax_crystals(crystals_of(rows), open_force_field(NEQUIX, "cpu"))
    calibration, cells = energy_calibration(NEQUIX), Crystals.stack(r.crystal for r in results)
    assert calibration
    energies = calibration.on_scale(cells, np.array([each.energy for each in results])).round(3)
    found = {
        f: e for f, e in zip(rows["formula"], energies.tolist(), strict=True) if np.isfinite(e)
    }
    ANCHORS.write_text(json.dumps(found, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    typer.run(main)
