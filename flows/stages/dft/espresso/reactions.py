"""Each candidate's decomposition into the hull's phases, with a cell for everything in it.

Energies of two codes are never mixed. pw.x gives only the reaction's energy, from the candidate
and its competitors with the same settings, and that is added to the hull's own energy there.
"""

import logging

import numpy as np
import polars as pl
from pydantic import BaseModel

from flows.stages.dft.candidate import StoredCell
from flows.stages.force_fields import ForceFieldChoice
from flows.stages.rank.references import FORMATION_ENERGY, HullSources
from flows.stages.refine.cells import crystals_in
from flows.stages.refine.relax import relax_rows
from flows.stages.refine.shortlist import IS_SOUND
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystal, Crystals, structure_of
from matformer.crystal.elements import SYMBOLS
from matformer.crystal.formulas import formulas
from matformer.energies.corrections import quietly, usual_entry
from matformer.errors import MatformerError
from matformer.espresso.installation import potentials_if_any
from matformer.espresso.potentials import Potentials
from matformer.espresso.settings import Cutoffs, Settings
from matformer.hull import Hull
from matformer.hull.gaps import elements_without_compounds
from matformer.methods.relaxation import Relaxation
from matformer.properties import find_column
from matformer.relaxation.symmetries import primitive_with_symmetries
from storage.disk.engine import connect, identifier, scan
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor

log = logging.getLogger(__name__)

N_POLYMORPHS = 4  # of a phase whose source has no structure, among which the force field chooses
ATOM_COST = 3e-4  # eV/atom: a smaller cell wins if it is higher by under this for each atom spared
MOST_ABOVE = 0.05  # eV/atom; a polymorph further over the hull is not the hull's phase
TIDY = 0.02  # Å that an atom may move to fit the symmetry, which pw.x must find exactly
GEOMETRY = Relaxation(tolerance=0.01, is_guess=False)


class Competitor(BaseModel):
    id: str
    formula: str
    share: float  # of the atoms
    cell: StoredCell


class Reaction(BaseModel):
    id: str
    formula: str
    given: StoredCell
    cell: StoredCell  # where the force field left it, standard and primitive
    cutoffs: Cutoffs
    hull_energy: float
    strict_hull_energy: float | None = None
    competitors: list[Competitor] = []
    refusal: str | None = None

    @property
    def cells(self) -> list[StoredCell]:
        """All that must be calculated."""
        return [] if self.refusal else [self.cell, *(each.cell for each in self.competitors)]


def require_structures(sources: HullSources | None) -> HullSources:
    if not sources or not sources.references or sources.relative:
        raise MatformerError("DFT places a crystal on a hull of DFT results. Give one with --hull.")
    if not sources.with_structures:
        raise MatformerError(
            f"{sources.references[0].name} has formulas and no structures, and DFT must calculate "
            "the competing phases too. Add their structures with --known, or use --hull mp-gga."
        )
    return sources


def plan_reactions(
    workspace: Workspace,
    rows: pl.DataFrame,
    sources: HullSources,
    hull: Hull,
    settings: Settings,
    choice: ForceFieldChoice,
    executor: Executor,
) -> list[Reaction]:
    """`rows` has `id` and the cell. The force field relaxes candidates and competitors alike."""
    given, potentials = crystals_in(rows), potentials_if_any()
    _warn_of_guessed_cutoffs(given, settings, potentials)
    levels, blind = hull.decompose(given), elements_without_compounds(hull, given)
    strict = hull.strict.decompose(given)["hull_energy"] if hull.strict else [None] * len(rows)
    wanted = levels["decomposition"].explode().struct.unnest().unique(["id", "formula"])
    phases = _phase_cells(workspace, wanted, sources, hull, choice, executor)
    relaxed = _relaxed(workspace, rows, choice, executor)
    cells, reactions = crystals_in(relaxed), []
    for c, (id, formula) in enumerate(zip(rows["id"], formulas(given), strict=True)):
        parts = [part for part in levels["decomposition"][c] if part["fraction"] > 1e-9]
        lacking = [part["formula"] for part in parts if part["formula"] not in phases]
        refusal = needs_hubbard_u(given[c])
        if blind[c]:
            refusal = refusal or f"The hull has no compound of {blind[c]} to compare it with."
        if lacking and not refusal:
            refusal = (
                f"No source has the hull's structure of {', '.join(lacking)}. Add it with --known."
            )
        if not relaxed.select(IS_SOUND).item(c, 0) and not refusal:
            refusal = f"{choice.name} found no geometry: {relaxed['ending'][c]}."
        competitors = [
            phases[part["formula"]].model_copy(update={"share": part["fraction"]})
            for part in parts
            if not refusal
        ]
        reactions.append(
            Reaction(
                id=id,
                formula=formula,
                given=StoredCell.of(given[c]),
                cell=_standard(cells[c]),
                cutoffs=settings.cutoffs(given[c].numbers, potentials),
                hull_energy=levels["hull_energy"][c],
                strict_hull_energy=strict[c],
                competitors=competitors,
                refusal=refusal,
            )
        )
    return reactions


def _warn_of_guessed_cutoffs(given: Crystals, settings: Settings, potentials: Potentials) -> None:
    used = [potentials[z] for z in np.unique(given.numbers) if z in potentials]
    if not settings.ecutwfc and (unlisted := [each for each in used if not each.is_listed]):
        log.warning(
            "No table gives the cutoffs of %s, so a cautious %g Ry is used, which is slow. Put "
            "SSSP's JSON file for these potentials in %s, or set ecutwfc and ecutrho.",
            ", ".join(each.path.name for each in unlisted),
            max(each.cutoffs.wavefunctions for each in unlisted if each.cutoffs),
            unlisted[0].path.parent,
        )


def needs_hubbard_u(crystal: Crystal) -> str | None:
    """Why pw.x cannot place a crystal for which the hull has a Hubbard U; else None."""
    symbols = {SYMBOLS[z] for z in crystal.numbers}
    with quietly():
        if not usual_entry(structure_of(crystal)).parameters["hubbards"]:
            return None
    anion = "fluorides" if "F" in symbols else "oxides"
    return (
        f"The hull has a Hubbard U for such {anion}. A U belongs to its code's projectors, so "
        "pw.x cannot reproduce those energies. Use export --format vasp."
    )


def _standard(crystal: Crystal) -> StoredCell:
    cell, _ = primitive_with_symmetries(crystal, TIDY)
    return StoredCell.of(cell)


def _relaxed(
    workspace: Workspace, rows: pl.DataFrame, choice: ForceFieldChoice, executor: Executor
) -> pl.DataFrame:
    starts = rows.select("id", *STRUCTURE_SCHEMA.names)
    return relax_rows(workspace, starts, choice, executor, GEOMETRY)[0]


def _phase_cells(
    workspace: Workspace,
    wanted: pl.DataFrame,
    sources: HullSources,
    hull: Hull,
    choice: ForceFieldChoice,
    executor: Executor,
) -> dict[str, Competitor]:
    """By formula: the hull's own structure, or else the lowest of that formula in any source."""
    found = _polymorphs(workspace, wanted, sources)
    if found.is_empty():
        return {}
    rows = _relaxed(workspace, found, choice, executor).hstack(found.select("formula", "is_own"))
    cells: Crystals = crystals_in(rows)
    above = pl.col("force_field_energy") - hull.decompose(cells)["hull_energy"]
    is_near = pl.col("is_own") | (hull.strict is None) | (above.fill_null(0) < MOST_ABOVE)
    rows = rows.with_row_index().with_columns(cost=pl.col("energy") + ATOM_COST * cells.n_atoms)
    best = rows.filter(IS_SOUND, is_near).sort("cost", "id").unique("formula", keep="first")
    return {
        formula: Competitor(id=id, formula=formula, share=0, cell=_standard(cells[index]))
        for index, id, formula in best.select("index", "id", "formula").iter_rows()
    }


def _polymorphs(workspace: Workspace, wanted: pl.DataFrame, sources: HullSources) -> pl.DataFrame:
    parts = []
    for each in sources.with_structures:
        column = each.column or find_column(FORMATION_ENERGY, list(each.source.columns))
        energy = identifier(each.source.columns[column]) if column else "NULL"
        cost = f"coalesce(try_cast({energy} AS DOUBLE), 0) + {ATOM_COST} * n_atoms"
        is_own = "[id, formula] IN (SELECT [id, formula] FROM wanted WHERE id IS NOT NULL)"
        parts.append(f"""
            SELECT id, formula, lattice, numbers, frac_coords,
                   {bool(each.column)} AND {is_own} AS is_own
            FROM {scan(each.source.paths(workspace))} WHERE formula IN (SELECT formula FROM wanted)
            QUALIFY row_number() OVER (PARTITION BY formula ORDER BY is_own DESC, {cost}, id)
                <= {N_POLYMORPHS}
        """)
    with connect(workspace) as connection:
        connection.register("wanted", wanted.to_arrow())
        found = pl.concat(connection.sql(part).pl() for part in parts).sort("formula", "id")
    return found.filter(pl.col("is_own") | ~pl.col("is_own").any().over("formula"))
