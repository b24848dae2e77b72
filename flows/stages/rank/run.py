"""From a library's stored scores to a run: its predictions, its ranking and its record."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import accumulate, chain
from pathlib import Path
from typing import NamedTuple

import polars as pl

from flows.stages.disorder.merging import merge_orderings
from flows.stages.rank.copies import Copies, library_copies
from flows.stages.rank.pool import ScoredModel, estimate_shard, model_columns
from flows.stages.rank.ranking import generated_order, rank_pool
from flows.stages.rank.references import HullSources
from flows.stages.rank.stability import predicted_phases, reference_phases
from flows.stages.rank.thresholds import choose_threshold
from flows.stages.requests import ScreenRequest
from flows.stages.score.scoring import gather_scores, scores_folder
from matformer.files import write_whole
from matformer.hull import Hull
from matformer.trained.estimates import describe
from storage.disk.registry import StoredModel
from storage.disk.runs import RECORD_NAME, Run, RunHull, RunModel, RunSettings, Work, new_run_id
from storage.disk.shards import read_columns
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import in_threads
from storage.jobs.progress import ProgressBar

log = logging.getLogger(__name__)


class Draft(NamedTuple):
    """A run in a scratch folder, which can still be ranked again."""

    run: Run
    folder: Path
    scored: list[ScoredModel]
    copies: Copies
    sources: HullSources | None
    hull: Hull | None
    pool: list[Path]

    @property
    def ranking(self) -> Path:
        return self.folder / "rankings" / self.run.rankings

    def on_relaxed_hull(
        self, workspace: Workspace, phases: pl.DataFrame, ids: pl.Series
    ) -> "Draft":
        """A relative hull anew, with these relaxed crystals.

        The guesses that are left count at the top of their intervals, or the worst underestimates
        among them would put every checked crystal above the hull.
        """
        assert self.sources
        library, card = self.run.library, self.scored[0].card

        def unchecked(path: Path, scores: pl.DataFrame) -> pl.DataFrame:
            is_relaxed = pl.Series(read_columns(path, ["id"])["id"]).is_in(ids.implode())
            upper = describe(card, scores)["upper"]
            return scores.with_columns(estimate=upper, in_domain=scores["in_domain"] & ~is_relaxed)

        guesses = _own_phases(workspace, library, self.scored[0], self.copies, unchecked)
        hull = _build_hull(workspace, self.sources, chain(guesses, [phases]))
        _, pool = _estimate(workspace, library, self.scored, self.copies, hull, self.folder)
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
) -> Draft:
    run_id, folder = new_run_id(), scratch / "run"
    scored = _gather(workspace, library, models, criteria, scratch)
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
    own = _own_phases(workspace, library, scored[0], copies)
    hull = _build_hull(workspace, sources, own) if sources else None
    predictions, pool = _estimate(workspace, library, scored, copies, hull, folder)
    ranking, funnel = rank_pool(workspace, library, pool, settings, folder / "rankings")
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
    )
    return Draft(run, folder, scored, copies, sources, hull, pool)


def keep_run(workspace: Workspace, draft: Draft) -> Run:
    ranked = pl.scan_parquet(draft.ranking, glob=False, hive_partitioning=False)
    n_known, n_bare = ranked.select("known", "no_known_compounds").sum().collect().row(0)
    ending = {"finished_at": datetime.now(UTC), "n_known": n_known, "n_without_compounds": n_bare}
    run = draft.run.model_copy(update=ending)
    run.write(draft.folder / RECORD_NAME)
    with write_whole(run.folder(workspace)) as finished:
        draft.folder.rename(finished)
    return run


def _estimate(
    workspace: Workspace,
    library: Snapshot,
    scored: list[ScoredModel],
    copies: Copies,
    hull: Hull | None,
    folder: Path,
) -> tuple[list[str], list[Path]]:
    """The names of the shards of predictions in the run's `folder`, and the pool's beside it."""
    shared = (library, scored, copies, hull, folder / "predictions", folder.parent)
    shards = enumerate(zip(library.paths(workspace), _starts(library), strict=False))
    jobs = (partial(estimate_shard, path, index, start, *shared) for index, (path, start) in shards)
    predictions, pool = [], []
    with ProgressBar("Ranking", library.n_crystals) as progress:
        for shard, (predicted, pooled) in zip(library.shards, in_threads(jobs), strict=True):
            predictions.append(predicted.name)
            pool.append(pooled)
            progress.advance(shard.n_rows)
    return predictions, pool


def _starts(library: Snapshot) -> Iterator[int]:
    return accumulate((shard.n_rows for shard in library.shards), initial=0)


def _own_phases(
    workspace: Workspace,
    library: Snapshot,
    first: ScoredModel,
    copies: Copies,
    adjusted: Callable[[Path, pl.DataFrame], pl.DataFrame] = lambda _, scores: scores,
) -> Iterator[pl.DataFrame]:
    shards = zip(library.paths(workspace), library.shards, _starts(library), strict=False)
    for index, (path, shard, start) in enumerate(shards):
        scores, marks = first.read(start, shard.n_rows), copies.read(index, shard.n_rows)
        yield predicted_phases(path, first.card, adjusted(path, scores), marks)


def _build_hull(workspace: Workspace, sources: HullSources, own: Iterable[pl.DataFrame]) -> Hull:
    known = (reference_phases(workspace, reference) for reference in sources.references)
    return Hull(chain(*known), own if sources.relative else ())


def _gather(
    workspace: Workspace,
    library: Snapshot,
    models: Sequence[StoredModel],
    criteria: ScreenRequest,
    scratch: Path,
) -> list[ScoredModel]:
    scored = []
    columns = model_columns([model.title for model in models])
    for index, ((_, card), column) in enumerate(zip(models, columns, strict=True)):
        output = scratch / f"scores-{index}.parquet"
        stored = scores_folder(workspace, card.model_id, criteria.precision)
        gather_scores(workspace, library, stored, output)
        used = RunModel(
            model_id=card.model_id,
            name=card.name,
            property=card.property.name,
            unit=card.property.unit,
            column=column,
            threshold=card.threshold,
            classes=list(card.property.classes),
        )
        if not card.calibration.is_reliable:
            log.warning("%s", card.calibration.caution(card.name))
        scored.append(ScoredModel(card, used, output))
    return scored


def _settings(
    library: Snapshot, models: list[ScoredModel], criteria: ScreenRequest, hull: RunHull | None
) -> RunSettings:
    """Settle the first model's threshold."""
    first = models[0]

    def scores() -> Iterator[pl.DataFrame]:
        return map(first.read, _starts(library), (shard.n_rows for shard in library.shards))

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
        knows_failures=bool(first.card.stability and first.card.graph.estimated_volume),
    )
