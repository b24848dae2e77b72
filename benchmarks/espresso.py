"""pw.x against VASP on the smallest WBM test crystals: `python -m benchmarks.espresso`.

Size is the estimated time of a crystal and its competitors, which no energy enters.
"""

import logging
from functools import partial
from pathlib import Path

import polars as pl
import typer

from flows.stages.dft.espresso.energies import calculate_reactions, placed_rows
from flows.stages.dft.espresso.reactions import Reaction, plan_reactions
from flows.stages.force_fields import choose_force_field
from flows.stages.refine.given import GivenSources
from matformer.choices import AUTO
from matformer.crystal.elements import NUMBERS
from matformer.espresso.installation import find_potentials
from matformer.espresso.running import estimated_seconds
from matformer.espresso.settings import OPEN_F_SHELL
from matformer.methods.espresso import Espresso
from storage.disk.workspace import Workspace
from storage.intake.sources import fetch_source
from storage.jobs.executors import LocalExecutor
from tools.reference import crystals_of, read_set


def main(
    metals: int = 15,
    insulators: int = 5,
    data: Path = Path("../shared/data"),
    work: Path = Path("workspace/espresso"),
) -> None:
    """Lanthanides with an open f shell are left out, since VASP's labels keep it in the core."""
    workspace, method, executor = Workspace(work), Espresso(), LocalExecutor()
    choice, usable = choose_force_field(AUTO, "cpu"), {*find_potentials()}
    usable -= {NUMBERS[symbol] for symbol in (*OPEN_F_SHELL, "Yb")}
    rows = read_set(data, "wbm_2022", "test").filter(
        pl.col("numbers").list.set_difference(list(usable)).list.len() == 0
    )
    cells, how = crystals_of(rows), method.how
    alone = [
        estimated_seconds(cells[c], how, how.cutoffs(cells[c].numbers)) for c in range(len(rows))
    ]
    rows = rows.with_columns(alone=pl.Series(alone), is_metal=pl.col("band_gap") < 0.1).sort(
        "alone"
    )

    def size(reaction: Reaction) -> float:
        return sum(estimated_seconds(c.crystal, how, reaction.cutoffs) for c in reaction.cells)

    with workspace.in_use():
        given = GivenSources(workspace, partial(fetch_source, workspace), choice, executor)
        known = [str(data / f"{name}.parquet") for name in ("mp_2018", "mp_2022_extra")]
        sources, hull, _ = given.hull([str(data / "mp_2022_hull.parquet")], None, known)
        assert sources and hull
        chosen = []
        for is_metal, n in ((True, metals), (False, insulators)):
            small = rows.filter(is_metal=is_metal).head(6 * n)
            planned = plan_reactions(workspace, small, sources, hull, how, choice, executor)
            chosen += sorted((each for each in planned if not each.refusal), key=size)[:n]
        placed = placed_rows(
            chosen, calculate_reactions(workspace, chosen, method, executor), is_corrected=True
        )
    placed = placed.join(rows.select("id", "hull_distance", "is_metal"), on="id")
    placed = placed.with_columns(miss=pl.col("e_above_hull") - pl.col("hull_distance"))
    for row in placed.select(
        "formula", "is_metal", "hull_distance", "miss", "reaction", "message"
    ).rows():
        print(*row, sep="\t")
    misses = pl.col("miss").abs()
    print(
        placed.select(
            n=misses.count(), mae=misses.mean(), worst=misses.max(), rms=misses.pow(2).mean().sqrt()
        )
    )


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    typer.run(main)
