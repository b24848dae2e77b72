"""How new each candidate is, beside the crystals that a run knows."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from flows.stages.rank.references import HullSources
from storage.disk.engine import connect
from storage.disk.workspace import Workspace


class KnownCompounds(NamedTuple):
    names: str
    formulas: pl.DataFrame  # each `formula` once, with its `chemsys` and `has_structure`

    def columns(self, candidates: pl.DataFrame) -> pl.DataFrame:
        """`novelty` and `compared_with`, for rows with `formula`, `chemsys` and `known_as`."""
        formulas = self.formulas.drop("chemsys")
        rows = candidates.join(formulas, on="formula", how="left", maintain_order="left")
        kinds = {
            "known crystal": pl.col("known_as").is_not_null(),
            "new polymorph": pl.col("has_structure"),
            "known formula": ~pl.col("has_structure"),
            "new formula": pl.col("chemsys").is_in(self.formulas["chemsys"].implode()),
        }
        found = (pl.when(condition).then(pl.lit(kind)) for kind, condition in kinds.items())
        return rows.select(
            novelty=pl.coalesce(*found, pl.lit("new system")), compared_with=pl.lit(self.names)
        )


def known_compounds(workspace: Workspace, sources: HullSources) -> KnownCompounds | None:
    if not (references := [*sources.references, *sources.known]):
        return None
    rows = " UNION ALL ".join(
        f"SELECT formula, chemsys, {each.source.origin.has_structures} AS has_structure "
        f"FROM ({each.rows(workspace)})"
        for each in references
    )
    query = (
        f"SELECT formula, chemsys, max(has_structure) AS has_structure FROM ({rows}) GROUP BY ALL"
    )
    with connect(workspace) as connection:
        formulas = connection.sql(query).pl()
    return KnownCompounds(", ".join(Path(each.name).name for each in references), formulas)
