"""The potentials between which a crystal neither takes up its working ion nor gives it away.

This is the window of Zhu, He and Mo (2015), from the grand potential of the hull's phases. As
there, a crystal a little above the hull is put on it. A formula that is on the hull keeps the
hull's own energy, which is DFT's, so that a model's error cannot widen its window.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.crystal.ions import ion_charge
from matformer.crystal.written_formulas import bare_atoms
from matformer.hull import Hull
from matformer.hull.gaps import elements_without_compounds, pairs_without_compounds
from matformer.methods import Check, Column, Context, Measured, NoResult

NUDGE = 1e-6  # eV/atom under the hull, which makes the crystal one of its corners
PAST = 1e-3  # eV beyond a limit, where the products are read


@dataclass(frozen=True)
class Window(Check):
    name: ClassVar[str] = "window"
    uses_force_field: ClassVar[bool] = False
    needs_hull: ClassVar[bool] = True
    cost: ClassVar[float] = 0.01
    columns: ClassVar[dict[str, Column]] = {
        "window_low": Column(float, "V", "Reduction limit; 0 if it is stable against the metal"),
        "window_high": Column(float, "V", "Oxidation limit; inf if it has no ion to lose"),
        "reduces_to": Column(str, "", "The products of reduction, just below window_low"),
        "oxidises_to": Column(str, "", "The products of oxidation, just above window_high"),
    }

    ion: str
    most_above: float = 0.1  # eV/atom over the hull; a higher crystal stands at no potential

    def __post_init__(self) -> None:
        ion_charge(self.ion)

    def derive(self, crystal: Crystal, measured: Measured, context: Context) -> dict[str, Any]:
        from pymatgen.analysis.phase_diagram import GrandPotentialPhaseDiagram, PhaseDiagram
        from pymatgen.core import Composition, Element

        counts = dict(zip(*np.unique(crystal.numbers, return_counts=True), strict=True))
        own, ion = Composition({SYMBOLS[z]: n for z, n in counts.items()}), Element(self.ion)
        host = Composition({element: n for element, n in own.items() if element != ion})
        if not host:
            raise NoResult(f"It is {self.ion} itself.")
        entries = self._entries(crystal, own, context)
        facets = PhaseDiagram(entries).get_all_chempots(own).values()
        highest, lowest = (end(each[ion] for each in facets) for end in (max, min))

        def products(potential: float) -> str:
            found = GrandPotentialPhaseDiagram(entries, {ion: potential}).get_decomposition(host)
            return " + ".join(e.original_entry.name for e in sorted(found, key=found.get)[::-1])

        charge = ion_charge(self.ion)
        return {
            "window_low": round(max(0.0, -highest / charge), 4),
            "window_high": round(-lowest / charge, 4) if ion in own else np.inf,
            "reduces_to": products(highest + PAST) if highest < -PAST else None,
            "oxidises_to": products(lowest - PAST) if ion in own else None,
            "ion": self.ion,
        }

    def _lacking(self, crystal: Crystal, hull: Hull) -> str | None:
        """An element that has no compound in the hull, or a salt of the ion that it must have."""
        ion, elements = NUMBERS[self.ion], sorted(set(crystal.numbers.tolist()))
        system = bare_atoms([dict.fromkeys([*elements, ion], 1)])
        pairs = bare_atoms({ion: 1, z: 1} for z in elements if z != ion)
        gaps = [*elements_without_compounds(hull, system), *pairs_without_compounds(hull, pairs)]
        return next(filter(None, gaps), None)

    def _entries(self, crystal: Crystal, own: Any, context: Context) -> list[Any]:
        from pymatgen.analysis.phase_diagram import PDEntry
        from pymatgen.core import Composition

        assert context.hull
        alone, entries = Crystals.stack([crystal]), []
        if lacking := self._lacking(crystal, context.hull):
            raise NoResult(
                f"The hull has no compound of {lacking}, so nothing would bound the window. "
                "Give a hull that has those phases."
            )
        phases = context.hull.phases_within({NUMBERS[self.ion], *crystal.numbers.tolist()})
        for formula, elements, counts, energy in phases.iter_rows():
            composition = Composition(
                {SYMBOLS[z]: n for z, n in zip(elements, counts, strict=True)}
            )
            entries.append(PDEntry(composition, energy * sum(counts), formula))
        level = context.hull.decompose(alone)["hull_energy"][0]
        energy = level if context.formation_energy is None else context.formation_energy
        if energy - level > self.most_above:
            raise NoResult(
                f"It is {energy - level:.2f} eV/atom above the hull, so it has no stability window."
            )
        if any(e.composition.reduced_composition == own.reduced_composition for e in entries):
            energy = level
        return [*entries, PDEntry(own, (min(energy, level) - NUDGE) * own.num_atoms)]
