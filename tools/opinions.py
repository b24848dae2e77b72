"""Fit a force field's offsets, and its weight beside the network: `python -m tools.opinions`.

The offsets are fitted on training crystals, and all else on validation crystals. Each is relaxed
by the force field first, as a candidate would have been.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import typer

import matformer
from matformer.choices import DEFAULT_FORCE_FIELD
from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import SYMBOLS
from matformer.energies.corrections import mp2020_corrections
from matformer.files import write_whole
from matformer.numerics.hardware import use_threads
from matformer.numerics.regression import least_deviations
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.calibration import FITTED, EnergyCalibration, combine
from matformer.relaxation.catalogue import open_force_field
from matformer.trained.catalogue import GGA_MODEL
from tools.calibrating import scores_of, with_trust
from tools.reference import ENERGY, crystals_of, element_energies, hull_of_2022, read_set

# Of each set, the crystals for the offsets and for the calibration.
SIZES = {"wbm_2022": (2000, 1012), "alexandria_2022": (600, 400), "mp_2022_extra": (600, 300)}
MAX_ATOMS = 24
EVEN_WIDTHS = np.geomspace(0.05, 1, 14)  # eV/atom
RIDGE = 30.0  # pulls a rare element's offset towards that of DFT's own reference


def relaxed_sample(data: Path, work: Path, force_field: str, split: str) -> pl.DataFrame:
    """The relaxed cells, their corrected `energy` and DFT's label. It is kept in `work`."""
    path = work / f"{force_field}-{split}.parquet"
    if not path.exists():
        parts = []
        for name, sizes in SIZES.items():
            rows = read_set(data, name, split).filter(pl.col("numbers").list.len() <= MAX_ATOMS)
            chosen = rows.sample(min(len(rows), sizes[split != "train"]), seed=0)
            parts.append(
                chosen.select("lattice", "numbers", "frac_coords", ENERGY, set=pl.lit(name))
            )
        rows = pl.concat(parts, how="vertical_relaxed")
        results = relax_crystals(crystals_of(rows), open_force_field(force_field, "cpu"))
        cells = Crystals.stack(each.crystal for each in results)
        energies = [each.energy for each in results] + mp2020_corrections(cells)
        table = pl.DataFrame(cells.to_arrow()).with_columns(
            rows[ENERGY], rows["set"], energy=energies
        )
        with write_whole(path) as partial:
            table.filter(pl.col("energy").is_finite()).write_parquet(partial)
    return pl.read_parquet(path)


def fit_offsets(data: Path, rows: pl.DataFrame) -> dict[str, float]:
    cells = crystals_of(rows)
    misses = (rows[ENERGY] - rows["energy"]).to_numpy() + element_energies(data, cells)
    changes = least_deviations(element_shares(cells), misses, RIDGE)
    numbers = np.arange(1, len(SYMBOLS), dtype=np.int16)
    usual = element_energies(data, Crystals.bare(numbers, np.arange(len(numbers) + 1)))
    return {SYMBOLS[z]: round(changes[z] - e, 4) for z, e in zip(numbers, usual, strict=True) if e}


def fit_opinions(
    force_field: Annotated[str, typer.Argument()] = DEFAULT_FORCE_FIELD,
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
    work: Annotated[Path, typer.Option(help="For relaxed cells.")] = Path("workspace/bundle"),
) -> None:
    use_threads(1)
    offsets = fit_offsets(data, relaxed_sample(data, work, force_field, "train"))
    rows, model = relaxed_sample(data, work, force_field, "val"), matformer.load(GGA_MODEL)
    cells, labels = crystals_of(rows), rows[ENERGY].to_numpy()
    own = EnergyCalibration.model_construct(offsets=offsets).formation_energies(
        cells, rows["energy"].to_numpy()
    )
    scores = scores_of(model, cells)

    def error_at(even_width: float) -> float:
        return np.abs(combine(model.card, scores, own, even_width)["estimate"] - labels).mean()

    even_width = float(min(EVEN_WIDTHS, key=error_at))
    both = combine(model.card, scores, own, even_width)
    levels = hull_of_2022(data).decompose(cells)["hull_energy"].to_numpy()
    card = with_trust(model.card, both, labels, levels)
    trust = card.model_dump(include={"calibration", "stability"})
    opinions = EnergyCalibration(offsets=offsets, even_width=even_width, **trust)
    with write_whole(FITTED / f"{force_field}.json") as partial:
        partial.write_text(opinions.model_dump_json() + "\n")
    errors = pl.DataFrame(
        {"force field": own, "network": scores["estimate"], "both": both["estimate"]}
    )
    print(errors.select((pl.all() - labels).abs()).group_by(rows["set"]).mean().sort("set"))


if __name__ == "__main__":
    typer.run(fit_opinions)
