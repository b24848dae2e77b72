"""What a run tells its user: the funnel, the work, the top of the ranking and what is new there."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import polars as pl

from flows.stages.rank.cautions import MEANINGS, N_CAUTIONED
from matformer.disorder.cautions import UNCALIBRATED
from matformer.generation.candidates import GENERATED_COLUMN
from matformer.properties import MP_GGA
from storage.disk.runs import Run, RunHull, RunRelaxation, Step, list_runs
from storage.disk.shards import is_whole
from storage.disk.workspace import Workspace
from storage.intake.sources import describe_snapshot

N_COMPARED = 100  # the top of a ranking, in which newcomers are looked for
_ENDINGS = {
    "converged": "converged",
    "too_high": "stopped early, far above the hull",
    "unconverged": "did not converge",
    "collapsed": "collapsed",
    "exploded": "exploded",
    "unknown_element": "with an element that it lacks",
    "too_large": "too large",
    "failed": "failed",
}


class Line(NamedTuple):
    text: str
    kind: Literal["fact", "caution", "known"] = "fact"


class Expected(NamedTuple):
    n_stable: float
    n_among: int
    sentence: str


def expected_stable(workspace: Workspace, run: Run) -> Expected | None:
    """Count the new crystals that are expected to be stable. Every summary gives this one figure.

    It is of the relaxed candidates if the run relaxed its best, and else of all that it ranked.
    A formula counts at most once, since only one of its structures can be stable.
    """
    if not run.settings.hull or (overrates_stability(run) and not run.relaxation):
        return None
    [path] = run.files(workspace)["rankings"]
    rows = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    rows = rows.filter(~pl.col("known"), pl.col("p_stable").is_not_null())
    is_relaxed = bool(run.relaxation and run.relaxation.comes_first)
    if is_relaxed:
        rows = rows.filter("relaxed")
    most = "p_formula_stable" if "p_formula_stable" in rows.collect_schema() else "p_stable"
    chance = pl.min_horizontal(pl.col("p_stable").sum(), pl.col(most).max())
    by_formula = rows.group_by("formula").agg(pl.len(), chance=chance)
    n_stable, n_among = by_formula.select("chance", "len").sum().collect().row(0)
    if not n_among:
        return None
    kind = "relaxed candidates" if is_relaxed else "candidates"
    against = "compared with each other" if run.settings.hull.relative else "against this hull"
    about = f"{n_stable:,.0f}" if n_stable >= 10 else f"{n_stable:.1f}"
    sentence = f"About {about} of the {n_among:,} new {kind} are expected to be stable, {against}."
    return Expected(n_stable, n_among, sentence)


def summary_lines(run: Run) -> list[str]:
    return [line.text for line in _lines(run)] + [outcome(run)]


def lines_of_kind(run: Run, kind: Literal["caution", "known"]) -> list[str]:
    return [line.text for line in _lines(run) if line.kind == kind]


def _lines(run: Run) -> Iterator[Line]:
    settings, library = run.settings, run.library
    n_wanted = (library.n_crystals + library.n_further_orderings) * len(settings.models)
    yield Line(describe_snapshot(library))
    if library.disorder:
        yield Line(library.disorder.fact())
        yield from (Line(text, "caution") for text in (*library.disorder.cautions(), UNCALIBRATED))
    yield Line(f"Models: {', '.join(f'{m.name} ({m.model_id})' for m in settings.models)}.")
    yield Line(
        f"Built {run.work.n_graphs:,} graphs and made {run.work.n_scores:,} predictions; "
        f"{max(n_wanted - run.work.n_scores, 0):,} predictions were reused."
    )
    if settings.hull:
        yield Line(_describe_hull(settings.hull), "caution" if settings.hull.relative else "fact")
    for each in settings.hull.references if settings.hull else ():
        if not each.has_structures:
            yield Line(
                f"{each.name} has formulas and no structures, so it cannot mark a crystal as known "
                "or be sampled for its energy scale. Make sure that it is on the model's, and "
                'leave out what it has with --where "not known_formula".',
                "caution",
            )
    if settings.stepped_up_from is not None:
        yield Line(
            f"The default threshold of {settings.stepped_up_from:g} would keep under a quarter of "
            f"the library, so it was stepped up to {settings.ewt_threshold:g}. "
            "Give --ewt-threshold to fix it.",
            "caution",
        )
    again = [step for step in run.funnel if step.name.startswith("relaxed_")]
    yield from (_filter_line(step) for step in run.funnel[1:] if step not in again)
    if run.relaxation:
        yield from _relaxation_lines(run.relaxation)
    yield from map(Line, run.notes)
    yield from map(_filter_line, again)
    if settings.hull and settings.hull.known:
        yield Line(f"Novelty is also judged against {', '.join(settings.hull.known)}.")
    for kind, n in run.n_cautions.items():
        among = "ranked candidates" if kind == "no hull" else f"of the top {N_CAUTIONED}"
        yield Line(f"{n:,} {among} have the caution '{kind}'. {MEANINGS[kind]}", "caution")
    if run.n_known:
        yield Line(
            f"{run.n_known:,} of those are already in the hull's reference, and are judged by its "
            'energies. Leave them out with --where "not known".',
            "known",
        )
    if run.n_without_compounds:
        yield Line(
            f"{run.n_without_compounds:,} ranked candidates are in systems with no known compound, "
            'where p_stable is too high. Leave them out with --where "not no_known_compounds".',
            "caution",
        )
    if overrates_stability(run):
        text = "These are generated guesses, so p_stable is too high for the implausible ones."
        if settings.order and settings.order.by == "plausibility":
            text += " The order allows for that."
        yield Line(text, "caution")
    if settings.order and "in_range" in settings.order.tiers:
        yield Line("Candidates predicted to lie in every --range come first, sorted by --order-by.")


def _filter_line(step: Step) -> Line:
    if step.removed < 0:
        return Line(f"{-step.removed:,} more were {step.description}.")
    return Line(
        f"Filter {step.name} removed {step.removed:,} ({step.description}); {step.left:,} left."
    )


def _relaxation_lines(done: RunRelaxation) -> Iterator[Line]:
    n_reused = sum(done.endings.values()) - done.n_computed
    reused = f" {n_reused:,} of those results were reused." if n_reused > 0 else ""
    yield Line(f"{describe_endings(done.force_field, done.endings)}{reused}")
    if not done.comes_first:
        return
    if done.has_energies:
        yield Line(
            f"Relaxed crystals come first. {done.force_field} and {done.network} judged them "
            "together; both are models, and neither is DFT."
        )
    else:
        yield Line(
            f"Relaxed crystals come first. The energies of {done.force_field} are not calibrated "
            f"to the scale {MP_GGA}, so {done.network} alone judged its cells. "
            "`matformer calibrate-force-field` puts them there.",
            "caution",
        )


def describe_endings(force_field: str, endings: Mapping[str, int]) -> str:
    parts = [f"{endings[code]:,} {words}" for code, words in _ENDINGS.items() if code in endings]
    return f"Relaxed {sum(endings.values()):,} with {force_field}: {', '.join(parts)}."


def outcome(run: Run) -> str:
    if run.n_ranked:
        return f"Run {run.run_id} ranked {run.n_ranked:,} candidates."
    culprit = next(step for step in run.funnel if not step.left)
    advice = {
        "in_domain": "Use a model that was trained on such crystals.",
        "min_ewt": "Lower --min-ewt or raise --ewt-threshold; nothing is scored again.",
    }.get(culprit.name, "Loosen it; nothing is scored again.")
    return f"The ranking is empty: the {culprit.name} filter emptied it. {advice}"


def overrates_stability(run: Run) -> bool:
    hull = run.settings.hull
    is_generated = GENERATED_COLUMN in run.library.columns
    return bool(hull and hull.references) and is_generated and not run.settings.knows_failures


def _describe_hull(hull: RunHull) -> str:
    parts = [f"{e.name} ({e.n_phases:,} energies in '{e.column}')" for e in hull.references]
    if not hull.relative:
        return f"Hull: {', '.join(parts)}."
    parts.append("the library's own predictions")
    return (
        f"Hull: {', '.join(parts)}. It is relative: e_above_hull and p_stable compare the "
        "candidates with each other, and one on this hull may still be unstable."
    )


def top_of(workspace: Workspace, run: Run, n_rows: int) -> pl.DataFrame:
    """The best rows, with the columns that are worth a glance."""
    [path] = run.files(workspace)["rankings"]
    top = pl.scan_parquet(path, glob=False, hive_partitioning=False).head(n_rows).collect()
    hidden = ["known_as", "hull_energy", "decomposition", "e_above_rivals", "rivals"]
    hidden += ["compared_with", "charge_balanced", "force_field"]
    hidden += [] if run.settings.hull else ["known", "no_known_compounds", "known_formula"]
    hidden += [] if run.relaxation else ["relaxed"]
    rare = {"e_above_hull_strict", "novelty", "caution", "parent", "oxidation_states"}
    rare |= {name for name in run.settings.checks if name.endswith("_message")}
    hidden += [name for name in rare & {*top.columns} if top[name].is_null().all()]
    return top.drop(hidden, strict=False)


def new_at_the_top(workspace: Workspace, run: Run) -> list[str] | None:
    """The ids that the last run of the same library and question did not have at the top."""
    earlier = [
        each
        for each in list_runs(workspace)
        if each.finished_at < run.finished_at and _question(each) == _question(run)
    ]
    if not earlier or not is_whole(earlier[-1].files(workspace)["rankings"][0]):
        return None
    before = set(top_of(workspace, earlier[-1], N_COMPARED)["id"])
    return [id for id in top_of(workspace, run, N_COMPARED)["id"] if id not in before]


def _question(run: Run) -> tuple[object, ...]:
    settings, hull = run.settings, run.settings.hull
    against = ({each.name for each in hull.references}, hull.relative) if hull else None
    asked = settings.models[0].property, settings.where, settings.order_by, bool(run.relaxation)
    return run.library.origin.name, against, *asked
