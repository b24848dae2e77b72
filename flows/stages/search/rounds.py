"""`matformer search`: propose, sift, relax, and go round from what was found."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl
import xxhash

from flows.stages.given import GivenSources
from flows.stages.rank.refined import crystals_in
from flows.stages.relax.cells import IS_SOUND, relax_rows, with_network
from flows.stages.requests import SearchRequest
from flows.stages.search.targets import Target, height, sift
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.generation.mutation import Mutations
from matformer.generation.proposer import GENERATED_COLUMN, Proposer
from matformer.generation.prototypes import Prototype
from matformer.generation.random_cells import RandomCells
from matformer.generation.symmetry import space_group_of
from matformer.hull import Hull, phase_table
from matformer.relaxation.symmetries import primitive_with_symmetries
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL, find_model
from matformer.trained.model import Model
from storage.disk.results import read_results, results_folder, write_results
from storage.jobs.progress import ProgressBar

log = logging.getLogger(__name__)

PROTOTYPE, RANDOM, MUTATION = "prototype", "random", "mutation"
# Each round's shares of the budget. What one proposer cannot use goes to the next.
ROUNDS = (
    {PROTOTYPE: 0.45, RANDOM: 0.0},
    {PROTOTYPE: 0.15, RANDOM: 0.15},
    {MUTATION: 0.1, RANDOM: 0.05},
    {MUTATION: 0.1, RANDOM: 0.0},
)
N_PARENTS = 4
MOST_MUTANTS = 100  # for each one relaxed; a parent has no more that differ
RANDOM_ATOMS = 20  # of a random cell, unless the formula has more; beyond, they seldom succeed
HOPELESS = 0.1  # eV/atom over the best so far; a relaxation that stays there is cut short
TIDY = 0.05  # Å within which a relaxed cell is given its symmetry
SAME_ENERGY, SAME_VOLUME = 1e-3, 0.03  # eV/atom, and a share


class Search:
    """`hull` is on the scale mp-gga. Only a system's search, which compares formulas, uses it."""

    def __init__(
        self,
        request: SearchRequest,
        given: GivenSources,
        prototypes: Sequence[Prototype],
        hull: Hull,
        inputs: object,
    ) -> None:
        self._request, self._given, self._prototypes, self._hull = request, given, prototypes, hull
        self._networks = [
            Model(find_model(n), request.device) for n in (GGA_UNRELAXED_MODEL, GGA_MODEL)
        ]
        asked = request.relax, request.sift, request.seed, request.max_atoms, request.exclude
        judges = given.force_field.name, *(each.card.model_id for each in self._networks)
        self._folder = results_folder(given.workspace, "search", {"of": [asked, judges, inputs]})

    def run(self, targets: Sequence[Target]) -> pl.DataFrame:
        """Every guess that was relaxed, with its `target` and its `energy_found`."""
        found = pl.DataFrame(schema={"target": pl.String})
        ends = iter(
            np.rint(self._request.relax * np.cumsum([s for r in ROUNDS for s in r.values()]))
        )
        for number, proposers in enumerate(ROUNDS):
            totals, guesses = {name: int(next(ends)) for name in proposers}, []
            with ProgressBar(f"Sifting for round {number + 1}", len(targets), "targets") as bar:
                for target in targets:
                    guesses.append(
                        self._chosen(target, number, totals, found.filter(target=target.name))
                    )
                    bar.advance(1)
            if new := [each for each in guesses if len(each)]:
                rows = self._relaxed(pl.concat(new, how="vertical_relaxed"))
                found = pl.concat([found, rows], how="diagonal_relaxed")
                self._tell(number, targets, found)
        return found

    def _chosen(
        self, target: Target, number: int, totals: dict[str, int], own: pl.DataFrame
    ) -> pl.DataFrame:
        """It is kept, so that a search that was killed does not sift again."""
        key = xxhash.xxh3_128_digest(f"{target.name} {number}".encode())
        for stored in read_results(self._given.workspace, self._folder, [key])[key]:
            return pl.DataFrame(stored, strict=False)
        hull, parts = self._level(target, own), list[pl.DataFrame]()
        for name, total in totals.items():
            known = [each.select("formula", "guessed") for each in (own, *parts) if len(each)]
            if (n_wanted := total - sum(map(len, known))) > 0:
                seed = [self._request.seed, number, xxhash.xxh32_intdigest(target.name.encode())]
                proposer = self._proposer(name, target, n_wanted, seed, own, hull)
                rows = sift(proposer, self._networks[0], hull, n_wanted, pl.concat(known or [own]))
                parts += [rows.with_columns(origin=pl.lit(name))] if len(rows) else []
        rows = pl.concat(parts) if parts else pl.DataFrame()
        if len(rows):
            level = hull.decompose(crystals_in(rows))["hull_energy"]
            ceiling = level + HOPELESS if len(own) and target.formula else np.inf
            rows = rows.with_columns(target=pl.lit(target.name), ceiling=ceiling, expected=np.inf)
        write_results(self._folder, [key], [values := rows.to_dict(as_series=False)])
        return pl.DataFrame(values, strict=False)

    def _proposer(
        self,
        name: str,
        target: Target,
        n_wanted: int,
        seed: list[int],
        own: pl.DataFrame,
        hull: Hull,
    ) -> Proposer:
        n_cells, most = n_wanted * self._request.sift, self._request.max_atoms
        if name == PROTOTYPE:
            return target.on_prototypes(self._prototypes, max(n_cells, 200))
        if name == RANDOM:
            most = min(most, RANDOM_ATOMS)
            return RandomCells(
                target.formulas(most, np.random.default_rng(seed)), n_cells, most, seed
            )
        parents = []
        if len(own) and len(best := distinct(own)):
            order = np.argsort(
                height(hull, cells := crystals_in(best), best["energy_found"].to_numpy())
            )
            parents = [(best["id"][int(c)], cells[c]) for c in order[:N_PARENTS]]
        return Mutations(parents, min(n_cells, n_wanted * MOST_MUTANTS), most, seed)

    def _level(self, target: Target, own: pl.DataFrame) -> Hull:
        """What a new crystal has to beat."""
        hull = self._elements if target.formula else self._hull
        if not len(own) or not len(rows := own.filter(IS_SOUND)):
            return hull
        cells = crystals_in(rows)
        energies = rows["energy_found"].to_numpy()
        energies = energies if target.formula else height(self._elements, cells, energies)
        return hull.with_phases(phase_table(cells, energies, rows["id"], rows["formula"]))

    @cached_property
    def _elements(self) -> Hull:
        return Hull([])

    def _relaxed(self, guesses: pl.DataFrame) -> pl.DataFrame:
        given = self._given
        guesses = guesses.cast(pl.DataFrame(STRUCTURE_SCHEMA.empty_table()).schema)
        # A formula that lies above its elements has no level of its own to give up at.
        guesses = guesses.with_columns(
            ceiling=pl.when(pl.col("ceiling") < HOPELESS).then("ceiling").otherwise(np.inf)
        )
        rows, _ = relax_rows(given.workspace, guesses, given.force_field, given.executor)
        relaxed = crystals_in(rows)
        cells = Crystals.stack(
            primitive_with_symmetries(relaxed[c], TIDY)[0] for c in range(len(rows))
        )
        opinions = self._networks[1].predict_crystals(cells, rows["id"].to_list())["value"]
        rows = with_network(rows.with_columns(*pl.DataFrame(cells.to_arrow())), opinions)
        return rows.with_columns(
            *guesses.select(
                "target", "formula", "guessed", "prototype", made_from=GENERATED_COLUMN
            ),
            space_group=pl.Series(
                [space_group_of(cells[c]) for c in range(len(cells))], dtype=pl.Int32
            ),
            volume=cells.volume_per_atom,
            energy_found=pl.coalesce("force_field_energy", "network_energy"),
        )

    def _tell(self, number: int, targets: Sequence[Target], found: pl.DataFrame) -> None:
        for target in targets:
            own = found.filter(target=target.name)
            if len(rows := own.filter(IS_SOUND)):
                hull = self._elements if target.formula else self._hull
                best = rows.row(
                    int(height(hull, crystals_in(rows), rows["energy_found"].to_numpy()).argmin()),
                    named=True,
                )
                log.info(
                    "%s, round %s of %s: after %s relaxations the best is %s "
                    "in space group %s, at %.3f eV/atom.",
                    *(target.name, number + 1, len(ROUNDS), len(own)),
                    *(best["formula"], best["space_group"], best["energy_found"]),
                )


def distinct(rows: pl.DataFrame) -> pl.DataFrame:
    """The sound ones, lowest first. `n_found` counts the guesses that ended in each."""
    rows = rows.filter(IS_SOUND).sort("formula", "space_group", "energy_found", "id")
    is_copy = (pl.col("energy_found").diff() < SAME_ENERGY) & (
        pl.col("volume").log().diff().abs() < SAME_VOLUME
    )
    rows = rows.with_columns(is_first=~is_copy.over("formula", "space_group").fill_null(False))
    rows = rows.with_columns(n_found=pl.len().over(pl.col("is_first").cum_sum()))
    return rows.filter("is_first").sort("energy_found", "id")
