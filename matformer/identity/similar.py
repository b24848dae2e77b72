"""Whether two relaxations, by different methods or from different guesses, found one crystal."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from matformer.crystal.crystals import Crystal, Crystals, structure_of

# Methods agree on volumes to a few percent, but less on layered crystals. Within this factor,
# cells are compared at one volume.
MOST_SWELLING = 1.25
N_NEAREST = 64  # rows come lowest first, so a copy is among the last distinct ones of its formula
N_REMEMBERED = 8192  # crystals; each round of relaxing compares those of the earlier rounds again


def find_alike(
    crystals: Crystals, formulas: Sequence[str], energies: Sequence[float | None]
) -> pl.DataFrame:
    """As `find_copies`, by the loose rule. The reference's rows are those with an energy."""
    known: dict[str, dict[int, Comparable]] = defaultdict(dict)
    for _, row in sorted((e, row) for row, e in enumerate(energies) if e is not None):
        known[formulas[row]][row] = comparable(crystals[row])
    kept: dict[str, dict[int, Comparable]] = defaultdict(dict)
    found = []
    for row in (row for row, energy in enumerate(energies) if energy is None):
        own, formula = comparable(crystals[row]), formulas[row]
        nearest = dict(list(kept[formula].items())[-N_NEAREST:])
        copy_of, known_as = (
            None if (n := own.first_alike(list(among.values()))) is None else list(among)[n]
            for among in (nearest, known[formula])
        )
        if copy_of is None:
            kept[formula][row] = own
        found.append((row, copy_of, known_as))
    return pl.DataFrame(
        found, dict.fromkeys(("row", "copy_of", "known_as"), pl.Int64), orient="row"
    )


class Comparable:
    def __init__(self, crystal: Crystal) -> None:
        self._crystal, self._primitive = crystal, None
        self._volume = abs(np.linalg.det(crystal.lattice)) / len(crystal.numbers)
        self._answers: WeakKeyDictionary[Comparable, bool] = WeakKeyDictionary()

    def first_alike(self, others: Sequence["Comparable"]) -> int | None:
        """The place of the first of `others`, all of its formula, that is the same crystal."""
        return next((n for n, other in enumerate(others) if self._is_like(other)), None)

    def _is_like(self, other: "Comparable") -> bool:
        if not 1 / MOST_SWELLING < self._volume / other._volume < MOST_SWELLING:
            return False
        if other not in self._answers:
            own, theirs = self._reduced(), other._reduced()
            self._answers[other] = len(own) == len(theirs) and _matcher().fit(
                own, theirs, skip_structure_reduction=True
            )
        return self._answers[other]

    def _reduced(self) -> Any:
        if self._primitive is None:
            reduced = structure_of(self._crystal).get_reduced_structure()
            self._primitive = reduced.get_primitive_structure()
        return self._primitive


def comparable(crystal: Crystal) -> Comparable:
    """The same object for the same cell, so that its comparisons are remembered."""
    lattice, numbers, places = (tuple(np.ravel(part).tolist()) for part in crystal)
    return _remembered(lattice, numbers, places)


@lru_cache(maxsize=N_REMEMBERED)
def _remembered(
    lattice: tuple[float, ...], numbers: tuple[int, ...], places: tuple[float, ...]
) -> Comparable:
    atoms = np.array(numbers, np.int16)
    return Comparable(Crystal(np.reshape(lattice, (3, 3)), atoms, np.reshape(places, (-1, 3))))


@cache
def _matcher() -> Any:
    """Tighter than pymatgen's own tolerances, which join distinct polymorphs."""
    from pymatgen.analysis.structure_matcher import StructureMatcher

    return StructureMatcher(ltol=0.12, stol=0.2, angle_tol=4)
