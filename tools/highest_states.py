"""How far each anion oxidises each element in real crystals: `python -m tools.highest_states`.

It reads the Materials Project's crystals that lie near the hull, with an anion that is not bonded
to itself and one element whose valence is open.
"""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import typer

from matformer.crystal.compositions import compositions_of
from matformer.crystal.elements import SYMBOLS
from matformer.crystal.oxidation import is_self_bonded, valences
from matformer.energies.unearned import HIGHEST_STATES, SOFT_ANIONS
from tools.reference import ENERGY, crystals_of, hull_of_2022, read_set

NEAR = 0.02  # eV/atom


def fit(
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
) -> None:
    labels = pl.read_parquet(data / "mp_2022_labels.parquet").select("id", ENERGY)
    rows = pl.concat(
        [
            read_set(data, "mp_2018").drop(ENERGY).join(labels, on="id"),
            read_set(data, "mp_2022_extra"),
        ],
        how="diagonal_relaxed",
    )
    levels = hull_of_2022(data).decompose(crystals_of(rows))["hull_energy"]
    crystals, table = crystals_of(rows.filter(rows[ENERGY] - levels <= NEAR)), valences()
    formulas = compositions_of(crystals)
    is_fixed = (
        (table.lowest == table.highest)
        & (table.usual_charge == 0)
        & (table.electronegativity < 1.7)
    )
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for anion in map(SYMBOLS.index, SOFT_ANIONS):
        is_bonded = is_self_bonded(crystals, np.full(len(crystals), anion))
        for c in np.flatnonzero(~is_bonded):
            own = slice(*formulas.offsets[c : c + 2])
            counts = dict(zip(formulas.elements[own], formulas.counts[own], strict=True))
            charge = -table.usual_charge[anion] * counts.pop(anion, 0)
            open_ones = [z for z in counts if not is_fixed[z]]
            if charge and len(open_ones) == 1:
                [z] = open_ones
                charge -= sum(n * table.highest[other] for other, n in counts.items() if other != z)
                state = min(math.ceil(charge / counts[z]), int(table.highest[z]))
                seen = found[SYMBOLS[anion]]
                seen |= {SYMBOLS[z]: state} if state > seen.get(SYMBOLS[z], 0) else {}
    HIGHEST_STATES.write_text(json.dumps(found, sort_keys=True).replace("}, ", "},\n") + "\n")


if __name__ == "__main__":
    typer.run(fit)
