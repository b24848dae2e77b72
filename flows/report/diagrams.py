"""A system's hull in a shape that can be drawn: all of it, or a section through it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flows.stages.rank.phases import Phase, System, counts_of
from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import NUMBERS
from matformer.crystal.written_formulas import bare_atoms
from matformer.hull import Hull, phase_table
from matformer.numerics.arrays import Floats

N_SECTION_STEPS = 100


class Diagram(NamedTuple):
    """Of two or three elements."""

    phases: list[Phase]  # the lowest of each formula, the elements among them
    facets: list[list[int]]  # of the lower hull, as positions in `phases`

    @property
    def stable(self) -> list[Phase]:
        return [self.phases[n] for n in sorted({n for facet in self.facets for n in facet})]


class Section(NamedTuple):
    """Along the line on which one element is added to a fixed ratio of the others."""

    base: dict[str, int]
    element: str
    hull: list[tuple[float, float]]  # the element's share of the atoms, and the hull's energy

    def share(self, formula: str) -> float | None:
        """None for a formula of this system that is off the line."""
        counts = counts_of(formula)
        added, n_base = counts.pop(self.element), sum(self.base.values())
        n_others = sum(counts.values())
        is_on_line = all(counts[s] * n_base == n * n_others for s, n in self.base.items())
        return added / (added + n_others) if is_on_line else None


def position(system: System, formula: str) -> Floats:
    """Each element's share of the atoms."""
    counts = counts_of(formula)
    return np.array([counts.get(symbol, 0) for symbol in system]) / sum(counts.values())


def diagram_of(system: System, phases: Sequence[Phase]) -> Diagram:
    from scipy.spatial import ConvexHull

    members = _members(system, phases)
    energies = np.array([phase.energy for phase in members])
    points = np.column_stack([[position(system, p.formula)[1:] for p in members], energies])
    # A point over the middle gives the hull a volume even where it is only the elements.
    lid = [*[1 / len(system)] * (len(system) - 1), energies.max() + 1]
    hull = ConvexHull([*points, lid])
    faces_down = hull.equations[:, -2] < -1e-9
    return Diagram(members, hull.simplices[faces_down].tolist())


def section_through(formula: str, phases: Sequence[Phase]) -> Section:
    """Towards the formula's last element, which is its most electronegative."""
    own = counts_of(formula)
    members = _members(tuple(own), phases)
    ids, formulas, energies, _ = zip(*members, strict=True)
    hull = Hull([phase_table(_cells([counts_of(f) for f in formulas]), energies, ids, formulas)])
    *others, element = own
    base = {symbol: own[symbol] for symbol in others}
    steps = [
        {symbol: n * (N_SECTION_STEPS - step) for symbol, n in base.items()}
        | {element: step * sum(base.values())}
        for step in range(N_SECTION_STEPS + 1)
    ] + [own]
    shares = [counts[element] / sum(counts.values()) for counts in steps]
    levels = hull.decompose(_cells(steps))["hull_energy"]
    return Section(base, element, sorted(zip(shares, levels, strict=True)))


def _members(system: System, phases: Sequence[Phase]) -> list[Phase]:
    lowest = {symbol: Phase(None, symbol, 0.0, False) for symbol in system}
    for phase in phases:
        is_inside = set(counts_of(phase.formula)) <= set(system)
        if is_inside and (phase.formula not in lowest or phase.energy <= 0):
            lowest[phase.formula] = phase
    return list(lowest.values())


def _cells(compositions: Sequence[Mapping[str, int]]) -> Crystals:
    """With no geometry, which a hull does not read."""
    return bare_atoms({NUMBERS[s]: n for s, n in counts.items()} for counts in compositions)
