"""Choosing a run's models and hull, and refusing what does not fit before any scoring."""

import logging
import re
from collections.abc import Callable, Sequence

from flows.stages.rank.pool import HULL_SCHEMA
from flows.stages.rank.ranking import check_sql
from flows.stages.rank.references import HullSources, open_hull, require_formation_energy
from flows.stages.rank.scales import check_declared_scales, check_scales
from flows.stages.requests import SELF, ScreenRequest
from matformer.errors import MatformerError
from matformer.generation.candidates import GENERATED_COLUMN
from matformer.properties import MP_GGA, Property
from matformer.trained.catalogue import DEFAULT_MODEL, GGA_UNRELAXED_MODEL, UNRELAXED_MODEL
from matformer.trained.suitability import unsuited_to_orderings
from storage.disk.registry import StoredModel, resolve_model
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import check_source, declared_scale, require_crystals
from storage.jobs.executors import Executor

log = logging.getLogger(__name__)


def choose_models(workspace: Workspace, names: Sequence[str]) -> list[StoredModel]:
    """The named models, each once, or else the default."""
    models = [resolve_model(workspace, name) for name in names or [DEFAULT_MODEL]]
    return list({model.card.model_id: model for model in models}.values())


def check_request(
    workspace: Workspace,
    library: Snapshot,
    titles: Sequence[tuple[Property, str]],
    criteria: ScreenRequest,
) -> None:
    """`titles` has the property and name of each model, which need not be trained yet."""
    require_crystals(workspace, library)
    check_sql(workspace, library, titles, criteria.where, criteria.order_by)


def warn_if_unrelaxed(library: Snapshot, models: Sequence[StoredModel]) -> None:
    relaxed = [model.card.name for model in models if not model.card.graph.estimated_volume]
    if library.disorder and (caution := unsuited_to_orderings([m.card for m in models])):
        log.warning("%s", caution)
    if relaxed and GENERATED_COLUMN in library.columns:
        log.warning(
            "These candidates are generated and unrelaxed, and %s learned from relaxed cells, so "
            "expect large errors and false confidence. Use --model %s; on the scale of 2018, "
            "--model %s; or `train --unrelaxed`.",
            ", ".join(relaxed),
            GGA_UNRELAXED_MODEL,
            UNRELAXED_MODEL,
        )


def choose_hull(
    workspace: Workspace,
    criteria: ScreenRequest,
    first: StoredModel,
    fetch: Callable[[str], Snapshot],
    executor: Executor,
    device: str,
) -> HullSources | None:
    """The hull that `criteria` ask for, if it suits the first model. Otherwise `UnfitHull`."""
    hull = open_hull(workspace, criteria.hulls, criteria.hull_column, fetch)
    if hull:
        require_formation_energy(first.title, criteria.hull_column)
        check_scales(workspace, hull, first, executor, criteria.precision, device)
        return hull
    words = re.findall(r"\w+", f"{criteria.where} {criteria.order_by}".lower())
    if named := [name for name in HULL_SCHEMA.names if name in words]:
        log.warning("Without --hull these are null: %s.", ", ".join(named))
    return None


def check_hull(criteria: ScreenRequest, first: StoredModel | None) -> None:
    """What can be refused before anything is fetched, given the first model if it exists."""
    sources = [name for name in criteria.hulls if name != SELF]
    if criteria.hull_column and not sources:
        raise MatformerError("--hull-column names a column of a source. Give that with --hull.")
    for source in sources:
        check_source(source)
    if criteria.hulls and first:
        require_formation_energy(first.title, criteria.hull_column)
        check_declared_scales(first.card, sources)


def model_for_guesses(request: ScreenRequest) -> str:
    """The newer model needs a hull on its scale: the library's own, or one that says so."""
    scales = {declared_scale(name) for name in request.hulls if name != SELF}
    return GGA_UNRELAXED_MODEL if request.relax or scales <= {MP_GGA} else UNRELAXED_MODEL


def check_relaxable(request: ScreenRequest, first: StoredModel | None) -> None:
    """Relaxed crystals get energies on one scale, which the rest of the run must share."""
    if first:
        require_formation_energy(first.title, None, "--relax")
        name, scale = f"the model {first.card.name}", first.card.source.energy_scale
    else:
        name, scale = request.source, declared_scale(request.source)
    if scale != MP_GGA:
        stated = f"is on '{scale}'" if scale else "states none"
        raise MatformerError(
            f"--relax gives energies on the scale '{MP_GGA}', and {name} {stated}. "
            f"Use --model {GGA_UNRELAXED_MODEL}, or one that was fine-tuned on that scale."
        )
