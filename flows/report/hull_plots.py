"""A system's convex hull with the candidates on it, and their distances from it."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations

from flows.report.diagrams import Diagram, Section, position
from flows.report.facts import Row
from flows.report.svg import Axis, Canvas, Plot, Point, linear_axis, padded
from flows.report.systems import BestSystem
from flows.report.text import number, percent, shortened, subscripted
from flows.stages.rank.phases import Phase
from matformer.crystal.elements import NUMBERS

N_NAMED = 5  # candidates of a system
MAX_UNSTABLE = 200
_AROUND = [(0, -1), (1, 0), (-1, 0), (0, 1), (1, -1), (-1, -1), (1, 1), (-1, 1)]


def hull_plot(system: BestSystem) -> Canvas:
    assert system.picture
    if isinstance(system.picture, Section):
        return _section(system, system.picture)
    return (_binary if len(system.elements) == 2 else _ternary)(system, system.picture)


def spot_of(system: BestSystem, canvas: Canvas, row: Row) -> Point | None:
    """Where a crystal of this system lies on its `hull_plot`; None if that is outside the plot."""
    if not isinstance(canvas, Plot):
        return _on_triangle(system, row["formula"])
    across = position(system.elements, row["formula"])[1]
    if isinstance(system.picture, Section):
        across = system.picture.share(row["formula"])
    energy = row["hull_energy"] + row["e_above_hull"]
    if across is None or not canvas.y.low <= energy <= canvas.y.high:
        return None
    return canvas.at(across, energy)


def _on_triangle(system: BestSystem, formula: str) -> Point:
    side, left, bottom = 290, 35, 292
    _, second, third = position(system.elements, formula).tolist()
    return left + side * (second + third / 2), bottom - side * math.sqrt(0.75) * third


def distance_plot(system: BestSystem) -> Plot:
    """Holds for any number of elements, and needs only the ranking."""
    rows = system.candidates[:N_NAMED]
    limits = padded([0, *(end for row in rows for end in _distances(row))], at_least=0.02)
    x = linear_axis("Energy above the hull (eV/atom)", *limits, n_steps=5)
    names = [(-n, shortened(_name(row), 20)) for n, row in enumerate(rows)]
    y = Axis("", 0.4 - len(rows), 0.6, names)
    plot = Plot(f"Distance to the hull of {system.name}", x, y, height=56 + 22 * len(rows))
    plot.curve([(0, y.low), (0, y.high)], "hull")
    for n, row in enumerate(rows):
        plot.curve([(end, -n) for end in _distances(row)], f"interval {_kind(row)}")
        plot.dot(plot.at(row["e_above_hull"], -n), _kind(row), _describe(row))
    return plot


def _binary(system: BestSystem, diagram: Diagram) -> Plot:
    def across(formula: str) -> float:
        return position(system.elements, formula)[1]

    def outwards(phase: Phase) -> list[Point]:
        side = -1 if across(phase.formula) < 0.5 else 1
        return [(side, 0), (side, 1), (0, 1)] if phase.formula not in system.elements else []

    stable, rows = diagram.stable, system.candidates
    hull = sorted((across(phase.formula), phase.energy) for phase in stable)
    title = f"Share of {system.elements[1]} atoms"
    plot = _energy_plot(system, title, hull, [(across(row["formula"]), row) for row in rows])
    unstable = sorted(set(diagram.phases) - set(stable), key=lambda p: (p.energy, p.formula))
    for phase in unstable[:MAX_UNSTABLE]:
        if phase.energy < plot.y.high:
            at = plot.at(across(phase.formula), phase.energy)
            plot.dot(at, "unstable", _describe_phase(phase), 2.5)
    _mark(plot, rows, stable, lambda formula, energy: plot.at(across(formula), energy), outwards)
    return plot


def _section(system: BestSystem, section: Section) -> Plot:
    shares = {row["formula"]: section.share(row["formula"]) for row in system.candidates}
    across = {formula: share for formula, share in shares.items() if share is not None}
    rows = [row for row in system.candidates if row["formula"] in across]
    base = "".join(f"{symbol}{n if n > 1 else ''}" for symbol, n in section.base.items())
    title = f"Share of {section.element} atoms, added to {shortened(subscripted(base), 18)}"
    plot = _energy_plot(system, title, section.hull, [(across[r["formula"]], r) for r in rows])
    _mark(plot, rows, [], lambda formula, energy: plot.at(across[formula], energy), lambda _: [])
    return plot


def _energy_plot(
    system: BestSystem, across: str, hull: Sequence[Point], rows: Sequence[tuple[float, Row]]
) -> Plot:
    """The hull's line, and the candidates' intervals."""
    bars = [[(x, row["hull_energy"] + end) for end in _distances(row)] for x, row in rows]
    limits = padded([0, *(energy for line in (hull, *bars) for _, energy in line)], margin=0.14)
    y = linear_axis("Formation energy (eV/atom)", *limits)
    plot = Plot(f"Hull of {system.name}", linear_axis(across, -0.04, 1.04), y)
    plot.curve(hull, "hull")
    for bar, (_, row) in zip(bars, rows, strict=True):
        plot.curve(bar, f"interval {_kind(row)}")
    return plot


def _ternary(system: BestSystem, diagram: Diagram) -> Canvas:
    canvas = Canvas(f"Hull of {system.name}", 360, 330)

    def place(formula: str, _energy: float = 0) -> Point:
        return _on_triangle(system, formula)

    def outwards(phase: Phase) -> list[Point]:
        shares = position(system.elements, phase.formula)
        if shares.max() == 1:
            return [(0, -1) if shares[2] else (0, 1)]
        return [
            way for way, share in zip([(1, 0), (-1, 0), (0, 1)], shares, strict=True) if not share
        ]

    ties = {pair for facet in diagram.facets for pair in combinations(sorted(facet), 2)}
    for tie in sorted(ties):
        canvas.line([place(diagram.phases[end].formula) for end in tie], "tie")
    canvas.line(map(place, [*system.elements, system.elements[0]]), "hull")
    _mark(canvas, system.candidates, diagram.stable, place, outwards)
    return canvas


def _mark(
    canvas: Canvas,
    rows: Sequence[Row],
    stable: Sequence[Phase],
    place: Callable[[str, float], Point],
    outwards: Callable[[Phase], list[Point]],
) -> None:
    """The stable phases and the candidates, then the names that there is room for."""
    for phase in stable:
        at = place(phase.formula, phase.energy)
        canvas.dot(at, "phase" + " predicted" * phase.predicted, _describe_phase(phase), 3.5)
        canvas.reserve(at)
    spots = [(row, place(row["formula"], row["hull_energy"] + row["e_above_hull"])) for row in rows]
    for row, at in reversed(spots):  # the best on top
        canvas.dot(at, _kind(row), _describe(row), 5)
        canvas.reserve(at, 5)

    def name(phases: Iterable[Phase], kind: str) -> None:
        for phase in phases:
            at = place(phase.formula, phase.energy)
            canvas.label(at, subscripted(phase.formula), kind, outwards(phase) or _AROUND)

    name((phase for phase in stable if phase.formula in NUMBERS), "strong")
    named = set()
    for row, at in spots[:N_NAMED]:
        if row["formula"] not in named:  # its polymorphs lie at the same composition
            named.add(row["formula"])
            canvas.label(at, f"#{row['rank']}", f"strong {_kind(row)}", [(0, 1), *_AROUND])
    compounds = (phase for phase in stable if phase.formula not in NUMBERS)
    name(sorted(compounds, key=lambda phase: phase.energy), "")


def _distances(row: Row) -> Point:
    """The 90% interval of `e_above_hull`. A known crystal's is from DFT, and has no width."""
    if row["known"]:
        return row["e_above_hull"], row["e_above_hull"]
    return row["lower"] - row["hull_energy"], row["upper"] - row["hull_energy"]


def _kind(row: Row) -> str:
    return "known" if row["known"] else "below" if row["e_above_hull"] <= 0 else "above"


def _name(row: Row) -> str:
    return f"#{row['rank']} {subscripted(row['formula'])}"


def _describe(row: Row) -> str:
    chance = "unknown" if row["p_stable"] is None else percent(row["p_stable"])
    verdict = "by DFT" if row["known"] else f"chance of being stable {chance}"
    distance = f"{number(row['e_above_hull'])} eV/atom above the hull"
    return f"{_name(row)} ({row['id']}): {distance}, {verdict}"


def _describe_phase(phase: Phase) -> str:
    name = subscripted(phase.formula) + (f" ({phase.id})" if phase.id else "")
    return f"{name}: {number(phase.energy)} eV/atom" + ", predicted" * phase.predicted
