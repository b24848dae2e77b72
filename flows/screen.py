"""The `screen` flow."""

import logging
from datetime import UTC, datetime
from functools import cache, partial

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from flows.fetch import fetch_task
from flows.messages import to_run_log
from flows.report import try_report
from flows.runtime.artifacts import screening_markdown
from flows.runtime.cluster import choose_executor
from flows.stages.generating import DEFAULT_MAX_ATOMS, GenerationOrder, generate_snapshot
from flows.stages.rank.references import (
    FORMATION_ENERGY,
    SELF,
    UnfitHull,
    open_hull,
    require_formation_energy,
)
from flows.stages.rank.summary import summary_lines
from flows.stages.score.scoring import score_library
from flows.stages.screening import (
    DEFAULT_MIN_EWT,
    Criteria,
    check_request,
    choose_hull,
    choose_models,
    rank_library,
    warn_if_unrelaxed,
)
from flows.stages.train.job import Training, TrainingOrder
from flows.upkeep import default_targets, update_models
from matformer.learning.presets import PresetName
from matformer.numerics.hardware import Device, Precision
from matformer.trained.catalogue import UNRELAXED_MODEL
from storage.disk.registry import TrainingOutcome, keep_model
from storage.disk.runs import Run
from storage.disk.workspace import Workspace
from storage.intake.sources import combine
from storage.published.database import how_to_publish, publish

log = logging.getLogger("flows.screen")  # a deployment loads this file under another name

generate_task = task(name="generate", cache_policy=NO_CACHE)(generate_snapshot)
score_task = task(name="score", cache_policy=NO_CACHE)(score_library)
rank_task = task(name="rank", cache_policy=NO_CACHE)(rank_library)
publish_task = task(name="publish", cache_policy=NO_CACHE)(publish)


@flow(name="screen")
@to_run_log()
def screen(
    source: str = "mp",
    library: str | list[str] | None = None,
    models: str | list[str] | None = None,
    properties: str | list[str] | None = None,
    preset: PresetName = "default",
    epochs: int | None = None,
    retrain_share: float = 0.05,
    ewt_threshold: float | None = None,
    min_ewt: float = DEFAULT_MIN_EWT,
    where: str | None = None,
    order_by: str | None = None,
    hull: str | list[str] | None = None,
    hull_column: str | None = None,
    precision: Precision = "exact",
    device: Device = "auto",
    train_deployment: str | None = None,
    train_device: Device = "auto",
    dask_scheduler: str | None = None,
    workspace: str | None = None,
    systems: str | list[str] | None = None,
    prototypes: str | None = None,
    limit: int | None = None,
    subsystems: bool | None = None,
    max_atoms: int = DEFAULT_MAX_ATOMS,
) -> Run:
    """Fetch, train a model for each property if that is due, score, rank and publish.

    Args:
        source: What the models learn from: a database's name, or a path.
        library: The candidates; by default the source itself.
        models: Use these, and train nothing. The filters apply to the first.
        properties: What to train; by default formation energy, band gap and both moduli.
        preset: default, compact or paper.
        epochs: By default, as the preset says for this many labels.
        retrain_share: Retrain once this share of a property's labels has changed.
        ewt_threshold: The error allowed; by default the model's, stepped up if need be.
        min_ewt: Keep candidates whose chance of being within the threshold is at least this.
        where: A SQL condition on the candidates and their predictions.
        order_by: SQL sort keys; by default the likeliest to be stable, or the lowest value, first.
        hull: Sources of known formation energies, or self; [] for none. By default the source,
            if the run reads it anyway; else self for systems, and none for a library.
        hull_column: Their column of formation energies, if it has no usual name.
        precision: fast uses 16-bit products where the processor is faster in them.
        device: Where to score.
        train_deployment: Such as train/gpu; by default, training runs inside this flow.
        train_device: Where to train; cuda fails without a GPU.
        dask_scheduler: The address of a Dask scheduler, on which to build graphs and score.
        workspace: By default MATFORMER_WORKSPACE, else ./workspace.
        systems: Generate candidates in these, such as Li-*-O, in place of a library or beside it.
            Unless models or properties are given, mp-formation-energy-unrelaxed scores them.
        prototypes: A source of structure types for them; by default the AFLOW set.
        limit: Generate only this many, the likeliest of each system.
        subsystems: Also generate each system's parts; by default, if the hull is self alone.
        max_atoms: In the primitive cell of a generated candidate.
    """
    started_at = datetime.now(UTC)
    folder = Workspace(workspace)
    generate = systems is not None
    libraries = dict.fromkeys(_listed(library or (None if generate else source)))
    if generate and not (models or properties):
        models = UNRELAXED_MODEL
    # A run that needs the source for nothing else must not need its key or network for a hull.
    own_hull = hull is None and (generate or not models or source in libraries)
    usual_hull = SELF if models and source not in libraries else source
    hulls = [usual_hull] if own_hull else _listed(hull)
    with_parts = hulls == [SELF] if subsystems is None else subsystems
    generation = GenerationOrder(_listed(systems), prototypes, limit, with_parts, max_atoms)
    if generate:
        generation.check()
    criteria = Criteria(ewt_threshold, min_ewt, where, order_by, precision, hulls, hull_column)
    criteria.check()
    order = TrainingOrder(
        target="",
        preset=preset,
        epochs=epochs,
        device=train_device,
        retrain_share=retrain_share,
        unrelaxed=generate,
    )
    order.check()
    chosen = choose_models(folder, _listed(models)) if models else []
    if not own_hull:
        criteria.check_hull(chosen[0] if chosen else None)
    outcomes: list[TrainingOutcome] = []

    with folder.in_use(), choose_executor(folder, dask_scheduler) as executor:
        fetch = cache(partial(fetch_task, folder))
        parts = [fetch(name) for name in libraries]
        if generate:
            parts.append(
                generate_task(folder, generation, fetch(prototypes) if prototypes else None)
            )
        candidates = combine(folder, parts)

        if not models:
            labelled = fetch(source)
            trainings = [
                Training(folder, labelled, order.model_copy(update={"target": target}))
                for target in _listed(properties) or default_targets(labelled)
            ]
            coming = [(each.labels.property, each.name) for each in trainings]
            check_request(folder, candidates, coming, criteria)
            if not own_hull and open_hull(folder, hulls, hull_column, fetch):  # before training
                require_formation_energy(coming[0], hull_column)
            outcomes = update_models(folder, trainings, executor, train_deployment)
            chosen = choose_models(folder, [o.in_service for o in outcomes if o.in_service])

        check_request(folder, candidates, [model.title for model in chosen], criteria)
        warn_if_unrelaxed(candidates, chosen)
        chosen = [keep_model(folder, model) for model in chosen]
        try:
            against = choose_hull(folder, criteria, chosen[0], fetch, executor, device)
        except UnfitHull as error:
            if not own_hull or hull_column:
                raise
            against = None
            if chosen[0].card.property.name == FORMATION_ENERGY:
                log.warning("This run has no hull. %s", error)
        work = score_task(folder, candidates, chosen, executor, precision, device)
        run = rank_task(folder, candidates, chosen, criteria, work, started_at, against)
        _report(folder, run, outcomes, published=publish_task(folder))
        return run


def _listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def _report(
    workspace: Workspace, run: Run, outcomes: list[TrainingOutcome], published: bool
) -> None:
    where = f"Published in {workspace.database}." if published else how_to_publish(workspace)
    lines = summary_lines(run)
    if page := try_report(workspace, run):
        lines.append(f"The report is {page}.")
    for line in lines:
        log.info("%s", line)
    log.log(logging.INFO if published else logging.WARNING, "%s", where)
    told = [*(outcome.message for outcome in outcomes), *lines, where]
    create_markdown_artifact(screening_markdown(workspace, run, told), key="screening-summary")
