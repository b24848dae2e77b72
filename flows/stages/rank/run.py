"""From a library's stored scores to a run: its predictions, its ranking and its record."""

import logging
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa

from flows.stages.disorder.merging import merge_orderings
from flows.stages.options import listed
from flows.stages.rank.aims import PARETO, pareto_front, parse_aims, parse_ranges, with_aim_columns
from flows.stages.rank.cautions import N_CAUTIONED
from flows.stages.rank.competition import rivalry
from flows.stages.rank.conditions import columns_named
from flows.stages.rank.copies import Copies, library_copies
from flows.stages.rank.novelty import known_compounds
from flows.stages.rank.pool import Extras, ScoredModel
from flows.stages.rank.ranking import RANGE_ORDERS, Revision, generated_order, no_values, rank_pool
from flows.stages.rank.references import HullSources
from flows.stages.rank.scored import ScoredLibrary, gather_models, starts_of
from flows.stages.rank.stability import build_hull, reference_notes
from flows.stages.rank.thresholds import choose_threshold
from flows.stages.requests import ScreenRequest
from matformer.crystal.crystals import Crystals
from matformer.files import write_whole
from matformer.generation.symmetry import space_group_of
from matformer.hull import Hull
from matformer.properties import MP_GGA
from matformer.trained.card import ModelCard
from matformer.trained.estimates import describe
from storage.disk.engine import connect, copy_to, scan
from storage.disk.registry import StoredModel
from storage.disk.runs import (
    RECORD_NAME,
    Run,
    RunColumn,
    RunHull,
    RunSettings,
    Step,
    Work,
    new_run_id,
)
from storage.disk.shards import as_shard, read_columns, write_shard
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace

log = logging.getLogger(__name__)

AGAIN = "relaxed_"  # starts the names of the funnel's steps after the first ranking
N_SYMMETRISED = 200


class PendingRun(NamedTuple):
    """A run in a scratch folder, which can still be ranked again."""

    run: Run
    folder: Path
    scored: list[ScoredModel]
    copies: Copies
    sources: HullSources | None
    hull: Hull | None
    pool: list[Path]
    extras: Extras = Extras()
    revision: Revision = Revision()
    refined: Mapping[str, ScoredLibrary] = {}  # by what judged them, the earliest first
    figures: Mapping[str, pl.DataFrame] = {}  # by the stage that gave them
    measured: Mapping[str, pl.DataFrame] = {}  # the refiners' own rows, keyed as `refined` is

    @property
    def ranking(self) -> Path:
        return self.folder / "rankings" / self.run.rankings

    def with_run(self, **changes: Any) -> "PendingRun":
        return self._replace(run=self.run.model_copy(update=changes))

    def with_table(self, name: str, rows: pl.DataFrame) -> "PendingRun":
        """One of the run's tables, in place of what it held."""
        shutil.rmtree(self.folder / name, ignore_errors=True)
        file = write_shard(self.folder / name, rows.to_arrow()).name
        return self.with_run(tables=self.run.tables | {name: (file,)})

    def ranked_again(self, workspace: Workspace, *filled: str) -> "PendingRun":
        """The crystals of the first ranking, and those made of them. `filled` are columns."""
        run, among = self.run, self.revision.among
        if among is None:
            among = self.ranking.rename(self.folder.parent / "first.parquet")
        self.ranking.unlink(missing_ok=True)
        revision = self.revision._replace(
            among=among,
            figures=list(self.figures.values()),
            awaited=self.revision.awaited - {*filled},
        )
        ranking, (_, *steps) = rank_pool(
            workspace, run.library, self.pool, run.settings, self.ranking.parent, revision
        )
        funnel = [step for step in run.funnel if not step.name.startswith(AGAIN)]
        if n_made := sum(shard.n_rows for shard in run.offspring):
            left, made = funnel[-1].left + n_made, "made from other candidates"
            funnel.append(Step(name=f"{AGAIN}made", removed=-n_made, left=left, description=made))
        for step in (step for step in steps if step.removed):
            told = {"name": AGAIN + step.name, "description": f"once refined, {step.description}"}
            funnel.append(step.model_copy(update=told))
        return self._replace(revision=revision).with_run(rankings=ranking.name, funnel=funnel)

    def on_relaxed_hull(
        self, workspace: Workspace, phases: pl.DataFrame, ids: pl.Series
    ) -> "PendingRun":
        """`on_own_hull`, given the relaxed crystals as phases."""
        return self.on_own_hull(workspace, lambda _: [phases], ids)

    def on_own_hull(
        self, workspace: Workspace, phases: Callable[[bool], Iterable[pl.DataFrame]], ids: pl.Series
    ) -> "PendingRun":
        """A relative hull anew, with the `phases(strict)` of the refined crystals of these ids.

        The guesses that are left count at the top of their intervals, or the worst underestimates
        among them would put every checked crystal above the hull.
        """
        assert self.sources
        own, card = ScoredLibrary(self.run.library, self.scored, self.copies), self.scored[0].card

        def unchecked(path: Path, scores: pl.DataFrame) -> pl.DataFrame:
            is_relaxed = pl.Series(read_columns(path, ["id"])["id"]).is_in(ids.implode())
            upper = describe(card, scores)["upper"]
            return scores.with_columns(estimate=upper, in_domain=scores["in_domain"] & ~is_relaxed)

        def both(strict: bool) -> Iterable[pl.DataFrame]:
            return chain(own.phases(workspace, strict, unchecked), phases(strict))

        hull = build_hull(workspace, self.sources, both, is_corrected=_is_corrected(card))
        _, pool = own.estimate(
            workspace, hull, self.extras, self.folder / "predictions", self.folder.parent
        )
        return self._replace(hull=hull, pool=pool)


def rank_library(
    workspace: Workspace,
    library: Snapshot,
    models: Sequence[StoredModel],
    criteria: ScreenRequest,
    work: Work,
    started_at: datetime,
    sources: HullSources | None = None,
) -> Run:
    with workspace.scratch() as scratch:
        draft = draft_run(workspace, library, models, criteria, work, started_at, sources, scratch)
        return keep_run(workspace, draft)


def draft_run(
    workspace: Workspace,
    library: Snapshot,
    models: Sequence[StoredModel],
    criteria: ScreenRequest,
    work: Work,
    started_at: datetime,
    sources: HullSources | None,
    scratch: Path,
    checks: Mapping[str, RunColumn] = {},
    awaited: Collection[str] = (),
) -> PendingRun:
    """`awaited` are the columns that later stages will fill."""
    run_id, folder = new_run_id(), scratch / "run"
    scored = gather_models(workspace, library, models, criteria.precision, scratch)
    for card in (each.card for each in models if not each.card.calibration.is_reliable):
        log.warning("%s", card.calibration.caution(card.name))
    orderings: list[str] = []
    if library.disorder:
        scores = [model.scores for model in scored]
        library, orderings = merge_orderings(
            workspace, library, models, scores, criteria.precision, folder / "orderings"
        )
    copies = library_copies(workspace, library, sources.with_structures if sources else ())
    record = sources.record(workspace) if sources else None
    settings = _settings(library, scored, criteria, record)
    if not (settings.knows_failures and criteria.relax):
        settings.order_by = settings.order_by or generated_order(workspace, library, record)
    if settings.ranges and not criteria.order_by:
        settings.order_by = RANGE_ORDERS[settings.order_by or bool(record)]
    predicted = {each.used.column: each.card.property for each in scored}
    settings.checks = with_aim_columns(checks, criteria, predicted, list(library.columns.values()))
    own = ScoredLibrary(library, scored, copies)
    with connect(workspace) as connection:
        named = columns_named(connection, settings.where, settings.order_by)
    extras = Extras(
        known=known_compounds(workspace, sources) if sources else None,
        awaited=no_values(settings.checks),
        ranges=settings.ranges,
        finds_symmetry="space_group" in named - library.columns.keys(),
    )
    card, hull, figures = scored[0].card, None, {}
    if sources:
        phases = partial(own.phases, workspace)
        hull = build_hull(workspace, sources, phases, is_corrected=_is_corrected(card))
    predictions, pool = own.estimate(workspace, hull, extras, folder / "predictions", scratch)
    if hull and sources and not sources.relative and not card.graph.estimated_volume:
        figures = {"rivals": rivalry(workspace, hull, pool, are_checked=False)}
    revision = Revision(figures=list(figures.values()), awaited=frozenset(awaited))
    ranking, funnel = rank_pool(workspace, library, pool, settings, folder / "rankings", revision)
    run = Run(
        run_id=run_id,
        started_at=started_at,
        finished_at=started_at,
        library=library,
        settings=settings,
        funnel=funnel,
        work=work,
        predictions=predictions,
        rankings=ranking.name,
        copies=copies.path.parent.name,
        orderings=tuple(orderings),
        notes=reference_notes(hull),
    )
    return PendingRun(
        run, folder, scored, copies, sources, hull, pool, extras, revision, {}, figures
    )


def keep_run(workspace: Workspace, draft: PendingRun) -> Run:
    if awaited := draft.revision.awaited:  # as when there was nothing for a stage to do
        draft = draft.ranked_again(workspace, *awaited)
    draft = _with_space_groups(workspace, draft)
    draft = _with_front(workspace, draft) if draft.run.settings.aims else draft
    ranked = pl.scan_parquet(draft.ranking, glob=False, hive_partitioning=False)
    n_known, n_bare = ranked.select("known", "no_known_compounds").sum().collect().row(0)
    ending = {"finished_at": datetime.now(UTC), "n_known": n_known, "n_without_compounds": n_bare}
    cautions = ranked.head(N_CAUTIONED).select(pl.col("caution").str.split("; ").explode())
    kinds = cautions.select(kind=pl.col("caution").str.split(":").list.first()).drop_nulls()
    n_blind = ranked.select(pl.col("caution").str.contains("no hull:").sum()).collect().item()
    counts = dict(kinds.group_by("kind").len().sort("kind").collect().iter_rows())
    ending["n_cautions"] = counts | ({"no hull": n_blind} if n_blind else {})  # those rank last
    run = draft.run.model_copy(update=ending)
    run.write(draft.folder / RECORD_NAME)
    with write_whole(run.folder(workspace)) as finished:
        draft.folder.rename(finished)
    return run


def _is_corrected(card: ModelCard) -> bool:
    return card.source.energy_scale == MP_GGA


def _with_space_groups(workspace: Workspace, pending: PendingRun) -> PendingRun:
    """Only of the top, since a space group takes longer to find than a score."""
    ranking, library = scan([pending.ranking]), scan(pending.run.library.paths(workspace))
    lacking = f"SELECT id FROM {ranking} WHERE rank <= {N_SYMMETRISED} AND space_group IS NULL"
    with connect(workspace) as connection:
        query = f"SELECT id, lattice, numbers, frac_coords FROM {library} WHERE id IN ({lacking})"
        if not len(cells := connection.sql(query).to_arrow_table()):
            return pending
        crystals = Crystals.from_arrow(cells)
        groups = pa.array([space_group_of(crystals[c]) for c in range(len(crystals))], pa.int32())
    return _with_values(workspace, pending, pa.table({"id": cells["id"], "space_group": groups}))


def _with_front(workspace: Workspace, pending: PendingRun) -> PendingRun:
    """Where some were relaxed, mere guesses stay out of it."""
    aims, rows = (
        pending.run.settings.aims,
        pl.scan_parquet(pending.ranking, glob=False, hive_partitioning=False),
    )
    if pending.revision.refined_first:
        rows = rows.filter(pl.col("relaxed") | pl.col("known"))
    found = rows.select(
        "id", *(pl.col(name).cast(pl.Float64) * sign for name, sign in aims.items())
    ).collect()
    front = pareto_front(found.drop("id").to_numpy())
    return _with_values(workspace, pending, pa.table({"id": found["id"].to_arrow(), PARETO: front}))


def _with_values(workspace: Workspace, pending: PendingRun, values: pa.Table) -> PendingRun:
    """Fills one column of the ranking, by `id`."""
    name = values.column_names[1]
    rows = f"""
        SELECT ranking.* REPLACE (coalesce(ranking.{name}, found.{name}) AS {name})
        FROM {scan([pending.ranking])} AS ranking LEFT JOIN found USING (id) ORDER BY rank
    """
    with connect(workspace) as connection:
        connection.register("found", values)
        copy_to(connection, rows, output := pending.ranking.with_name("ranking.parquet"))
    pending.ranking.unlink()
    return pending.with_run(rankings=as_shard(output).name)


def _settings(
    library: Snapshot, models: list[ScoredModel], criteria: ScreenRequest, hull: RunHull | None
) -> RunSettings:
    """Settle the first model's threshold."""
    first = models[0]

    def scores() -> Iterator[pl.DataFrame]:
        return map(first.read, starts_of(library), (shard.n_rows for shard in library.shards))

    given, default = criteria.ewt_threshold, first.card.threshold
    first.used.threshold = given or choose_threshold(first.card, scores, criteria.min_ewt)
    return RunSettings(
        models=[model.used for model in models],
        stepped_up_from=default if not given and first.used.threshold != default else None,
        ewt_threshold=first.used.threshold,
        min_ewt=criteria.min_ewt,
        where=criteria.where,
        order_by=criteria.order_by,
        precision=criteria.precision,
        hull=hull,
        ranges=parse_ranges(listed(criteria.ranges)),
        aims=parse_aims(listed(criteria.aims)),
        has_judges=True,
        knows_failures=bool(first.card.stability and first.card.graph.estimated_volume),
    )
