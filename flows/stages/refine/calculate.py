"""The stage that calculates crystals, and the phases that they compete with, by DFT."""

from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from flows.stages.dft.espresso.energies import calculate_reactions, placed_rows
from flows.stages.dft.espresso.reactions import plan_reactions
from flows.stages.rank.references import HullSources
from flows.stages.refine.shortlist import CELL, Resources, Shortlist
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.settings import Settings
from matformer.methods.espresso import Espresso


@dataclass(frozen=True)
class Calculate:
    """Gives each crystal DFT's cell and energy. All that is known of it is in `calculation`."""

    name: ClassVar[str] = "calculate"

    resources: Resources
    method: Espresso
    sources: HullSources  # of the competing phases' structures
    scale: str | None  # the hull's, which decides the corrections

    def __call__(self, shortlist: Shortlist) -> Shortlist:
        (workspace, choice, executor), rows, hull = self.resources, shortlist.rows, shortlist.hull
        assert hull
        how = self.method.how, choice, executor
        reactions = plan_reactions(workspace, rows, self.sources, hull, *how)
        lookup = calculate_reactions(workspace, reactions, self.method, executor)
        found = placed_rows(reactions, lookup, scale=self.scale)
        is_done = found["formation_energy"].is_not_null()
        rows = rows.with_columns(
            *(pl.when(is_done).then(found[name]).otherwise(name).alias(name) for name in CELL),
            force_field=pl.when(is_done).then(pl.lit(choice.name)).otherwise("force_field"),
            dft_energy=found["formation_energy"],
            calculation=found.to_struct(),
        )
        return shortlist.with_rows(rows)


def calculations_of(shortlist: Shortlist) -> pl.DataFrame:
    """A row for each crystal that was given to DFT, at the distances that the judge found."""
    rows = shortlist.rows.filter(pl.col("calculation").is_not_null())
    is_done = pl.col("dft_energy").is_not_null()
    distances = rows.select(pl.when(is_done).then(pl.col("e_above_hull", "e_above_hull_strict")))
    return rows["calculation"].struct.unnest().with_columns(*distances)


def ready_method(changes: list[str], *, full: bool, time_limit: float, is_local: bool) -> Espresso:
    """Make the method of these settings. Refuses wrong ones, and a machine that cannot run pw.x."""
    settings = Settings.parsed(changes, full=full)
    if is_local:
        find_command()
    find_potentials()
    return Espresso(settings, time_limit)
