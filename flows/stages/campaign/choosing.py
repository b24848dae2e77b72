"""Which candidates are likeliest to move a campaign's hull, and which crystals to start from."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from flows.stages.campaign.proposing import Parents
from flows.stages.campaign.record import BEST_ENERGY, CHEMSYS
from flows.stages.refine.cells import crystals_in
from flows.stages.refine.choosing import HOPELESS, foreseen_changes
from flows.stages.refine.search.rounds import MUTATION, PROTOTYPE
from flows.stages.refine.shortlist import CELL, INITIAL, IS_SOUND
from matformer.energies.element_references import strict_surcharge
from matformer.generation.candidates import estimated_scales, scaled
from matformer.generation.relatives import ORDERING, SUBSTITUTION
from matformer.generation.systems import System, system_name
from matformer.hull import Hull, phase_table
from matformer.identity.similar import Comparable, comparable
from matformer.trust.stability import ON_THE_HULL

MARGIN = 0.005  # eV/atom; a crystal this near the hull may be on it, within the force field's error
DEVIATIONS = (0.02, 0.05)  # eV/atom. Wider intervals would favour what the model does not know.
POLYMORPH_WAIT = 2.5  # each structure of a formula that was tried divides the next one's chance
LEAST_SHARE = 0.4  # of an even share of the budget, which each named system gets
CHALLENGE_SHARE, N_CHALLENGES = 0.15, 3  # of the budget, for formulas on the hull with fewer tries
LOOKAHEAD = 8  # times as many candidates as are wanted are compared with what was tried
MOST_TAUGHT = 1500  # the latest relaxations, from which the next ones' changes are predicted
SAME_ENERGY, REPEAT_COST = 0.0005, 0.1  # eV/atom
N_PARENTS, NEAR = 40, 0.025  # in one step; and eV/atom above the hull, at most
N_FRUITLESS, LEAST_HOPE = 30, 0.5  # relaxations with no find, and finds expected of as many more


class Standing:
    """The hull that a campaign's relaxed crystals make with the known phases.

    Its distances are the strict ones, by the force field alone, so that no judge is needed.
    """

    def __init__(self, hull: Hull, record: pl.DataFrame) -> None:
        self._level, self.record = hull.strict or hull, record
        rows = record.filter(IS_SOUND, BEST_ENERGY.is_not_null())
        self.found = rows.with_columns(height=pl.lit(0.0), depth=pl.lit(0.0))
        if len(rows):
            cells = crystals_in(rows)
            energies = rows.select(BEST_ENERGY).to_series() + strict_surcharge(hull, cells)
            depth = self.level_of(rows) - energies
            phases = phase_table(cells, energies, rows["id"], rows["formula"])
            self._level = self._level.with_phases(
                phases.filter(pl.col("id").is_in(rows["id"].filter(depth > 0).implode()))
            )
            self.found = rows.with_columns(height=energies - self.level_of(rows), depth=depth)

    def level_of(self, rows: pl.DataFrame) -> pl.Series:
        """The hull's energy at each row's composition."""
        return self._level.decompose(crystals_in(rows))["hull_energy"]

    def with_odds(self, candidates: pl.DataFrame) -> pl.DataFrame:
        """Add `level`, and `odds`: the log of the chance of relaxing onto the hull or below it."""
        n_tried = self.record.group_by("formula").len("n_tried")
        rows = candidates.join(n_tried, on="formula", how="left", maintain_order="left")
        rows = rows.with_columns(pl.col("n_tried").fill_null(0), level=self.level_of(rows))
        expected = pl.col("guessed") + pl.col("surcharge") + _PRIOR + self._changes(rows)
        spans = (pl.col("level") + MARGIN - expected) / pl.col("deviation").clip(*DEVIATIONS)
        rows = rows.with_columns(odds=log_ndtr(rows.select(spans).to_series().to_numpy()))
        rows = rows.sort("odds", "id", descending=[True, False])
        turn = pl.col("n_tried") + pl.int_range(pl.len()).over("formula")
        # Later structures of a formula lose less each, or its ground state might never be reached.
        wait = (turn + 1).log() * math.log(POLYMORPH_WAIT) / math.log(2)
        return rows.with_columns(odds=pl.col("odds") - wait).sort(
            "odds", "id", descending=[True, False]
        )

    def _changes(self, candidates: pl.DataFrame) -> np.ndarray | float:
        """How far relaxing will move each candidate, going by the relaxed ones that are like it.

        One that only found a crystal again counts as having ended well above it. Otherwise mutants
        that fall back to their parents would look like the surest way onto the hull.
        """
        tried = self.record.filter(pl.col("guessed").is_not_null()).tail(MOST_TAUGHT)
        if tried.is_empty():
            return 0.0
        tried = tried.with_columns(is_repeat=_is_repeat(tried))
        ended = BEST_ENERGY + REPEAT_COST * pl.col("is_repeat")
        moved = pl.when(IS_SOUND).then(ended - pl.col("guessed") - _PRIOR)
        changes = tried.select(moved.fill_null(HOPELESS).clip(-HOPELESS / 2, HOPELESS / 2))
        tried = tried.with_columns(level=self.level_of(tried))
        rows = pl.concat([tried.select(_TRAITS), candidates.select(_TRAITS)])
        terms = rows.select("constant", "doubt", "depth")
        kinds = rows.select("chemsys", "origin", "prototype", "formula")
        return foreseen_changes(terms, kinds, changes.to_series().to_numpy())

    def parents(self, known: pl.DataFrame, spent: Sequence[str], n_wanted: int) -> Parents:
        """Each formula's lowest crystal near the hull, those with the fewest offspring first."""
        columns = "id", "formula", "height", *CELL
        parts = [self.found.filter(pl.col("copy_of").is_null()).select(columns)]
        if len(known):
            parts.append(known.with_columns(height=pl.col("energy") - self.level_of(known)))
        rows = pl.concat(part.select(columns) for part in parts).filter(pl.col("height") <= NEAR)
        rows = rows.sort("height", "id").unique("formula", keep="first", maintain_order=True)
        offspring = self.record.group_by(id="made_from").len("n_offspring")
        rows = rows.filter(~pl.col("id").is_in(spent)).join(offspring, on="id", how="left")
        cost = pl.col("height").clip(0) + 0.002 * pl.col("n_offspring").fill_null(0)
        size = 1e-4 * pl.col("numbers").list.len()
        cells = crystals_in(rows := rows.sort(cost + size, "id").head(min(n_wanted, N_PARENTS)))
        return [(id, cells[c]) for c, id in enumerate(rows["id"])]

    def exhausted(self, candidates: pl.DataFrame, systems: Sequence[System]) -> list[str]:
        """The systems whose last relaxations found nothing, and whose candidates offer little."""
        finds = self.found.filter(pl.col("height") <= ON_THE_HULL, pl.col("depth") > MARGIN)["id"]
        names = []
        for name in map(system_name, systems):
            latest = self.record.filter(name == CHEMSYS).tail(N_FRUITLESS)["id"]
            odds = candidates.filter(name == CHEMSYS).head(N_FRUITLESS)["odds"].to_numpy()
            is_tried = len(latest) == N_FRUITLESS or not len(odds)
            if (
                is_tried
                and not latest.is_in(finds.implode()).any()
                and np.exp(odds).sum() < LEAST_HOPE
            ):
                names.append(name)
        return names


# eV/atom by which a candidate is expected to end above its prediction, before any is relaxed.
# The chosen ones are underestimates, most of all where a model has seen few such cells.
_PRIOR = (
    pl.when(origin=PROTOTYPE)
    .then(-0.004 * pl.col("plausibility").clip(1e-4, 1).log())
    .otherwise(pl.col("origin").replace_strict({SUBSTITUTION: 0.02, ORDERING: 0.03}, default=0.045))
)
_TRAITS = [
    pl.lit(3.0).alias("constant"),
    (pl.col("deviation") / 0.03).alias("doubt"),
    ((pl.col("guessed") - pl.col("level")).clip(-HOPELESS, HOPELESS) / 0.1).alias("depth"),
    CHEMSYS.alias("chemsys"),
    *map(pl.col, ("origin", "prototype", "formula")),
]


def _is_repeat(record: pl.DataFrame) -> pl.Series:
    """Whether an earlier relaxation of the same formula ended at the same energy."""
    energy = pl.coalesce("force_field_energy", "network_energy")
    rows = record.select("formula", energy=energy).with_row_index()
    pairs = rows.join(rows, on="formula").filter(
        pl.col("index_right") < pl.col("index"),
        (pl.col("energy") - pl.col("energy_right")).abs() < SAME_ENERGY,
    )
    return rows["index"].is_in(pairs["index"].implode())


def choose(
    standing: Standing,
    candidates: pl.DataFrame,
    known: pl.DataFrame,
    named: Sequence[System],
    n_wanted: int,
) -> tuple[pl.DataFrame, pl.Series]:
    """Choose what to relax from candidates `with_odds`. Also gives the ids of needless ones.

    First come challengers to the campaign's own best formulas, and a least share for each of the
    `named` systems. The rest goes to the likeliest, wherever they are.
    """
    best = standing.found.filter(pl.col("height") <= ON_THE_HULL, pl.col("depth") > 0)["formula"]
    is_challenger = pl.col("formula").is_in(best.implode()) & (
        pl.col("n_tried") + pl.int_range(pl.len()).over("formula") < N_CHALLENGES
    )
    is_challenger &= is_challenger.cum_sum() <= CHALLENGE_SHARE * n_wanted
    is_owed = CHEMSYS.is_in([system_name(system) for system in named]) & (
        pl.int_range(pl.len()).over(CHEMSYS) < LEAST_SHARE * n_wanted / max(1, len(named))
    )
    # Inside a key of `sort`, polars mistakes the window over CHEMSYS for that over `formula`.
    rows = candidates.with_columns(is_due=is_challenger | is_owed)
    rows = rows.sort("is_due", descending=True, maintain_order=True).drop("is_due")
    return _without_repeats(rows.head(LOOKAHEAD * n_wanted), standing.record, known, n_wanted)


def _without_repeats(
    rows: pl.DataFrame, record: pl.DataFrame, known: pl.DataFrame, n_wanted: int
) -> tuple[pl.DataFrame, pl.Series]:
    """Take the first rows that match no crystal that is known, was tried, or has been taken."""
    if rows.is_empty():
        return rows, rows["id"]
    is_wanted = pl.col("formula").is_in(rows["formula"].implode())
    tried = record.filter(is_wanted)
    starts = tried.select("formula", **dict(zip(CELL, INITIAL, strict=True)))
    seen: dict[str, list[Comparable]] = defaultdict(list)
    for part in (tried.filter(IS_SOUND), starts, known.filter(is_wanted)):
        cells = crystals_in(part)
        for c, formula in enumerate(part["formula"]):
            seen[formula].append(comparable(cells[c]))
    cells = crystals_in(rows)
    cells, kept, n_seen = scaled(cells, estimated_scales(cells)), list[int](), 0
    for n_seen, (formula, origin) in enumerate(rows.select("formula", "origin").iter_rows(), 1):
        own = comparable(cells[n_seen - 1])
        # A mutant is meant to lie near its parent, and to leave it only when it is relaxed.
        if origin == MUTATION or own.first_alike(seen[formula]) is None:
            seen[formula].append(own)
            kept.append(n_seen - 1)
        if len(kept) == n_wanted:
            break
    return rows.with_columns(*pl.DataFrame(cells.to_arrow()))[kept], rows["id"].head(n_seen)
