"""Record the formulas that the starting models have seen: `python -m tools.lineage`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import safetensors.numpy
import typer
from numpy.typing import NDArray

from matformer.trained.catalogue import GGA_MODEL
from matformer.trained.lineage import SEEN_FORMULAS, formula_hashes
from tools.reference import crystals_of, read_set

# Validation crystals count too, since they chose an epoch and a calibration.
_GGA = ("mp_2018", "mp_2022_extra", "wbm_2022", "alexandria_2022", "jarvis_2021")
SETS = {
    GGA_MODEL: _GGA,
    "mp-band-gap": ("mp_2018",),
    "mp-bulk-modulus": ("mp_elastic",),
    "mp-shear-modulus": ("mp_elastic",),
}


def record(
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
) -> None:
    """Only labels of the model's own property count, on any scale."""

    def hashes(name: str) -> NDArray[np.uint32]:
        return formula_hashes(crystals_of(read_set(data, name).filter(pl.col("split") != "test")))

    seen = {
        model: np.unique(np.concatenate(list(map(hashes, sets)))) for model, sets in SETS.items()
    }
    SEEN_FORMULAS.write_bytes(safetensors.numpy.save(seen))


if __name__ == "__main__":
    typer.run(record)
