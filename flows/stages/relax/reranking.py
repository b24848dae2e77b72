"""A drafted run, ranked again with the figures of its relaxed cells."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from flows.stages.rank.pool import as_predicted
from flows.stages.rank.ranking import Rechecked, rank_again
from flows.stages.rank.run import Draft
from flows.stages.rank.stability import stability_of
from flows.stages.relax.shortlist import shortlist
from flows.stages.relax.store import Relaxer, crystals_in, relax_guesses
from flows.stages.relax.twins import find_twins
from flows.stages.relax.verdicts import IS_SOUND, Verdicts, judge, score_cells
from matformer.hull import phase_table
from matformer.relaxation.calibration import among_polymorphs, energy_calibration
from matformer.relaxation.descent import Termination
from matformer.trained.estimates import describe
from storage.disk.registry import StoredModel
from storage.disk.runs import RunRelaxation
from storage.disk.shards import write_shard
from storage.disk.workspace import Workspace
from storage.jobs.executors import Executor


class _Relaxed(NamedTuple):
    rows: pl.DataFrame  # of the sound relaxations: id, formula, energy and the cell
    verdicts: Verdicts
    twins: pl.DataFrame


def relax_best(
    workspace: Workspace,
    draft: Draft,
    models: Sequence[StoredModel],
    n_wanted: int,
    relaxer: Relaxer,
    executor: Executor,
) -> Draft:
    guesses = shortlist(workspace, draft.run.library, draft.ranking, n_wanted)
    if guesses.is_empty():
        return draft
    results, n_computed = relax_guesses(workspace, guesses, relaxer, executor)
    verdicts = judge(guesses, results, relaxer)
    rows = results.with_columns(*guesses.select("id", "formula"), verdicts.table["ending"])
    rows = rows.filter(IS_SOUND)
    references = draft.sources.with_structures if draft.sources else ()
    relaxed = _Relaxed(rows, verdicts, find_twins(workspace, rows, references))
    if draft.sources and draft.sources.relative:
        draft = draft.on_relaxed_hull(workspace, _phases(relaxed), rows["id"])

    broken = verdicts.table.filter(
        pl.col("ending").is_in([Termination.COLLAPSED, Termination.EXPLODED])
    )
    rechecked = Rechecked(_figures(draft, relaxed, models, relaxer.device), broken["id"])
    run = draft.run
    ranking, steps = rank_again(workspace, draft.pool, draft.ranking, rechecked, run.settings)
    record = RunRelaxation(
        force_field=relaxer.name,
        has_energies=energy_calibration(relaxer.name) is not None,
        n_asked=n_wanted,
        n_computed=n_computed,
        endings=dict(verdicts.table["ending"].value_counts().sort("ending").iter_rows()),
        file=write_shard(draft.folder / "relaxations", verdicts.table.to_arrow()).name,
    )
    changes = {"relaxation": record, "funnel": [*run.funnel, *steps], "rankings": ranking.name}
    return draft._replace(run=run.model_copy(update=changes))


def _phases(relaxed: _Relaxed) -> pl.DataFrame:
    rows, (_, scores, _), twins = relaxed
    counts = scores["in_domain"] & twins["duplicate_of"].is_null() & twins["known_as"].is_null()
    energies = pl.select(pl.when(counts).then(scores["estimate"])).to_series().to_numpy()
    return phase_table(crystals_in(rows), energies, rows["id"], rows["formula"])


def _figures(
    draft: Draft, relaxed: _Relaxed, models: Sequence[StoredModel], device: str
) -> pl.DataFrame:
    """The pool's columns that relaxing changes."""
    rows, (card, scores, _), twins = relaxed
    cells, settings = crystals_in(rows), draft.run.settings
    figures = describe(card, scores, settings.ewt_threshold).with_columns(
        *rows.select("id", "formula"),
        *scores.select("in_domain", "seen_in_training"),
        twins["duplicate_of"],
        pl.col("value").alias(settings.models[0].column),
        n_atoms=cells.n_atoms,
        volume_per_atom=cells.volume_per_atom,
    )
    for (folder, other), used in zip(models[1:], settings.models[1:], strict=True):
        values = describe(other, score_cells(folder, cells, settings.precision, device))["value"]
        figures = figures.with_columns(as_predicted(other.property, values).alias(used.column))
    if draft.hull is None:
        return figures
    figures = figures.hstack(stability_of(draft.hull, cells, card, scores, twins))
    rivals = figures.filter(pl.col("duplicate_of").is_null(), "in_domain", ~pl.col("known"))
    shares = dict(rivals.select("id", among_polymorphs()).iter_rows())
    own = pl.coalesce("duplicate_of", "id").replace_strict(
        shares, default=None, return_dtype=pl.Float64
    )
    is_known = pl.col("known")
    return figures.with_columns(p_stable=pl.coalesce(pl.when(~is_known).then(own), "p_stable"))
