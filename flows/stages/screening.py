"""A screening run from end to end, as plain functions: fetch, check, score, rank, publish."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cache, partial
from itertools import accumulate, chain
from math import inf
from pathlib import Path
from typing import NamedTuple

import polars as pl

from flows.stages.rank.copies import Copies, library_copies
from flows.stages.rank.pool import HULL_SCHEMA, ScoredModel, estimate_shard, model_columns
from flows.stages.rank.ranking import check_sql, generated_order, rank_pool
from flows.stages.rank.references import SELF, HullSources, open_hull, require_formation_energy
from flows.stages.rank.scales import check_declared_scales, check_scales
from flows.stages.rank.stability import predicted_phases, reference_phases
from flows.stages.rank.thresholds import choose_threshold
from flows.stages.score.scoring import gather_scores, score_library, scores_folder
from matformer.errors import MatformerError
from matformer.files import write_whole
from matformer.generation.candidates import GENERATED_COLUMN
from matformer.hull import Hull
from matformer.numerics.hardware import Precision
from matformer.properties import Property
from matformer.trained.catalogue import DEFAULT_MODEL, UNRELAXED_MODEL
from storage.disk.registry import StoredModel, keep_model, resolve_model
from storage.disk.runs import RECORD_NAME, Run, RunHull, RunModel, RunSettings, Work, new_run_id
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import check_source, combine, fetch_source, require_crystals
from storage.jobs.executors import Executor, LocalExecutor, in_threads
from storage.jobs.progress import ProgressBar
from storage.published.database import publish

log = logging.getLogger(__name__)

DEFAULT_MIN_EWT = 0.5


class Criteria(NamedTuple):
    """What to keep, and in which order."""

    ewt_threshold: float | None = None  # None: the first model's default, stepped up if need be
    min_ewt: float = DEFAULT_MIN_EWT
    where: str | None = None
    order_by: str | None = None
    precision: Precision = "exact"
    hull: Sequence[str] = ()  # sources, or SELF
    hull_column: str | None = None

    def check(self) -> None:
        if self.ewt_threshold is not None and not 0 < self.ewt_threshold < inf:
            raise MatformerError(f"The EwT threshold is {self.ewt_threshold}. Give one above 0.")
        if not 0 <= self.min_ewt <= 1:
            raise MatformerError(f"min_ewt is {self.min_ewt}. Give a probability, from 0 to 1.")

    def check_hull(self, first: StoredModel | None) -> None:
        """What can be refused before anything is fetched, given the first model if it exists."""
        sources = [name for name in self.hull if name != SELF]
        if self.hull_column and not sources:
            raise MatformerError("--hull-column names a column of a source. Give that with --hull.")
        for source in sources:
            check_source(source)
        if self.hull and first:
            require_formation_energy(first.title, self.hull_column)
            check_declared_scales(first.card, sources)


def screen_libraries(
    workspace: Workspace,
    libraries: Sequence[str],
    models: Sequence[str] = (),
    criteria: Criteria | None = None,
    executor: Executor | None = None,
    device: str = "auto",
) -> Run:
    """What the `screen` flow does when it is given its models, without Prefect."""
    started_at = datetime.now(UTC)
    criteria = criteria or Criteria()
    criteria.check()
    chosen = choose_models(workspace, models)
    criteria.check_hull(chosen[0])
    with workspace.in_use():
        fetch = cache(partial(fetch_source, workspace))
        library = combine(workspace, [fetch(each) for each in libraries])
        check_request(workspace, library, [model.title for model in chosen], criteria)
        warn_if_unrelaxed(library, chosen)
        chosen = [keep_model(workspace, model) for model in chosen]
        executor = executor or LocalExecutor()
        hull = choose_hull(workspace, criteria, chosen[0], fetch, executor, device)
        work = score_library(workspace, library, chosen, executor, criteria.precision, device)
        run = rank_library(workspace, library, chosen, criteria, work, started_at, hull)
        publish(workspace)
    return run


def choose_models(workspace: Workspace, names: Sequence[str]) -> list[StoredModel]:
    """The named models, each once, or else the default."""
    models = [resolve_model(workspace, name) for name in names or [DEFAULT_MODEL]]
    return list({model.card.model_id: model for model in models}.values())


def check_request(
    workspace: Workspace,
    library: Snapshot,
    titles: Sequence[tuple[Property, str]],
    criteria: Criteria,
) -> None:
    """`titles` has the property and name of each model, which need not be trained yet."""
    require_crystals(workspace, library)
    check_sql(workspace, library, titles, criteria.where, criteria.order_by)


def warn_if_unrelaxed(library: Snapshot, models: Sequence[StoredModel]) -> None:
    relaxed = [model.card.name for model in models if not model.card.graph.estimated_volume]
    if relaxed and GENERATED_COLUMN in library.columns:
        log.warning(
            "These candidates are generated and unrelaxed, and %s learned from relaxed cells, so "
            "expect large errors and false confidence. Use --model %s, or `train --unrelaxed`.",
            ", ".join(relaxed),
            UNRELAXED_MODEL,
        )


def choose_hull(
    workspace: Workspace,
    criteria: Criteria,
    first: StoredModel,
    fetch: Callable[[str], Snapshot],
    executor: Executor,
    device: str,
) -> HullSources | None:
    """The hull that `criteria` ask for, if it suits the first model. Otherwise `UnfitHull`."""
    hull = open_hull(workspace, criteria.hull, criteria.hull_column, fetch)
    if hull:
        require_formation_energy(first.title, criteria.hull_column)
        check_scales(workspace, hull, first, executor, criteria.precision, device)
        return hull
    words = re.findall(r"\w+", f"{criteria.where} {criteria.order_by}".lower())
    if named := [name for name in HULL_SCHEMA.names if name in words]:
        log.warning("Without --hull these are null: %s.", ", ".join(named))
    return None


def rank_library(
    workspace: Workspace,
    library: Snapshot,
    models: Sequence[StoredModel],
    criteria: Criteria,
    work: Work,
    started_at: datetime,
    sources: HullSources | None = None,
) -> Run:
    """Turn the stored scores into a run: its predictions, its ranking and its record."""
    run_id = new_run_id()
    copies = library_copies(workspace, library, sources.references if sources else ())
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
    return Hull(chain(*known, own_phases() if sources.relative else ()))


def _gather(
    workspace: Workspace,
    library: Snapshot,
    models: Sequence[StoredModel],
    criteria: Criteria,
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
    library: Snapshot, models: list[ScoredModel], criteria: Criteria, hull: RunHull | None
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
