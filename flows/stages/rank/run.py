"""From a library's stored scores to a run: its predictions, its ranking and its record."""

import logging
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import accumulate, chain
from pathlib import Path

import polars as pl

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
from storage.disk.registry import StoredModel
from storage.disk.runs import RECORD_NAME, Run, RunHull, RunModel, RunSettings, Work, new_run_id
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import in_threads
from storage.jobs.progress import ProgressBar

log = logging.getLogger(__name__)


def rank_library(
    workspace: Workspace,
    library: Snapshot,
    models: Sequence[StoredModel],
    criteria: ScreenRequest,
    work: Work,
    started_at: datetime,
    sources: HullSources | None = None,
) -> Run:
    run_id = new_run_id()
    copies = library_copies(workspace, library, sources.with_structures if sources else ())
    with workspace.scratch() as scratch:
        scored = _gather(workspace, library, models, criteria, scratch)
        record = sources.record(workspace) if sources else None
        settings = _settings(library, scored, criteria, record)
        settings.order_by = settings.order_by or generated_order(workspace, library, record)
        hull = _build_hull(workspace, sources, library, scored[0], copies) if sources else None
        folder = scratch / "run"
        shared = (library, scored, copies, hull, folder / "predictions", scratch)
        jobs = (
            partial(estimate_shard, path, index, start, *shared)
            for index, (path, start) in enumerate(
                zip(library.paths(workspace), _starts(library), strict=False)
            )
        )
        predictions, pool = [], []
        with ProgressBar("Ranking", library.n_crystals) as progress:
            for shard, (predicted, pooled) in zip(library.shards, in_threads(jobs), strict=True):
                predictions.append(predicted.name)
                pool.append(pooled)
                progress.advance(shard.n_rows)
        ranking, funnel = rank_pool(workspace, library, pool, settings, folder / "rankings")
        ranked = pl.scan_parquet(ranking, glob=False, hive_partitioning=False)
        marked = ranked.select("known", "no_known_compounds").sum().collect()
        run = Run(
            run_id=run_id,
            started_at=started_at,
            finished_at=datetime.now(UTC),
            library=library,
            settings=settings,
            funnel=funnel,
            work=work,
            predictions=predictions,
            rankings=ranking.name,
            copies=copies.path.parent.name,
            n_known=marked["known"].item(),
            n_without_compounds=marked["no_known_compounds"].item(),
        )
        run.write(folder / RECORD_NAME)
        with write_whole(run.folder(workspace)) as finished:
            folder.rename(finished)
    return run


def _starts(library: Snapshot) -> Iterator[int]:
    return accumulate((shard.n_rows for shard in library.shards), initial=0)


def _build_hull(
    workspace: Workspace,
    sources: HullSources,
    library: Snapshot,
    first: ScoredModel,
    copies: Copies,
) -> Hull:
    def own_phases() -> Iterator[pl.DataFrame]:
        shards = zip(library.paths(workspace), library.shards, _starts(library), strict=False)
        for index, (path, shard, start) in enumerate(shards):
            scores, marks = first.read(start, shard.n_rows), copies.read(index, shard.n_rows)
            yield predicted_phases(path, first.card, scores, marks)

    known = (reference_phases(workspace, reference) for reference in sources.references)
    return Hull(chain(*known), own_phases() if sources.relative else ())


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
    )
