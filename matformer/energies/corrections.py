"""The Materials Project's corrections to GGA and GGA+U energies, from pymatgen."""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.bonding import has_atom_apart
from matformer.crystal.crystals import Crystals, structure_of
from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.numerics.arrays import Floats

CORRECTIONS_VERSION = 2  # what was stored with corrections of another version is computed again
HUBBARD_METALS, HUBBARD_ANIONS = ("V", "Cr", "Mn", "Fe", "Co", "Ni", "Mo", "W"), ("O", "F")
SEEN_WITHIN = 5.0  # Å. Nequix agrees with DFT on oxypnictides whose metal is 4.7 from an oxygen.

_FILTERS = threading.RLock()  # warning filters belong to the process, not to a thread


@cache
def mp2020(strict_anions: str = "no_check") -> Any:
    """As the labels of `mp-gga` have them. pymatgen's default drops those of weak anions."""
    from pymatgen.entries.compatibility import MaterialsProject2020Compatibility

    # Another thread that restores its own filters undoes those of `quietly`.
    warnings.filterwarnings("ignore", "Failed to guess oxidation states")
    os.environ.setdefault("SPGLIB_WARNING", "OFF")  # it remarks on rough sulfides, from C
    return MaterialsProject2020Compatibility(check_potcar=False, strict_anions=strict_anions)


@contextmanager
def quietly() -> Iterator[None]:
    """pymatgen warns of each formula whose oxidation states it cannot guess."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@lru_cache(maxsize=65_536)
def guessed_states(counts: tuple[tuple[int, int], ...]) -> dict[str, float]:
    """The oxidation states by which the scheme tells the anions of (atomic number, count)s."""
    from pymatgen.core import Composition

    formula = Composition({SYMBOLS[z]: int(n) for z, n in counts})
    with quietly(), suppress(ValueError):  # of a formula too large to guess
        return next(iter(formula.oxi_state_guesses(max_sites=-20)), {})
    return {}


def usual_entry(structure: Any, energy: float = 0.0) -> Any:
    """A structure's entry, as if calculated with `MPRelaxSet`, whose U goes by the anion."""
    from pymatgen.entries.computed_entries import ComputedStructureEntry

    elements = structure.composition.elements
    anion = max(elements, key=lambda element: np.nan_to_num(element.X)).symbol
    usual = mp2020().u_settings.get(anion, {})
    hubbards = {e.symbol: usual[e.symbol] for e in elements if e.symbol in usual}
    parameters = {"hubbards": hubbards, "run_type": "GGA+U" if hubbards else "GGA"}
    return ComputedStructureEntry(structure, energy, parameters=parameters)


def mp2020_corrections(crystals: Crystals, strict_anions: str = "no_check") -> Floats:
    """eV/atom, to be added to each crystal's uncorrected energy."""
    with quietly():
        entries = (usual_entry(structure_of(crystals[c])) for c in range(len(crystals)))
        scheme = mp2020(strict_anions)
        totals = [sum(part.value for part in scheme.get_adjustments(e)) for e in entries]
    return np.array(totals, np.float64) / crystals.n_atoms


def hides_its_u(crystals: Crystals) -> NDArray[np.bool_]:
    """Whether a metal has a Hubbard U for the sake of an O or F that a force field cannot see.

    The formula decides which have one. A force field learned both kinds of energy, and tells them
    apart by an atom's surroundings. So it gives a slab of iron in Li₂O the energy without U, and
    the correction for U then puts that 2.3 eV an iron atom too low.
    """
    metals, anions = ([NUMBERS[s] for s in each] for each in (HUBBARD_METALS, HUBBARD_ANIONS))
    return has_atom_apart(crystals, metals, anions, SEEN_WITHIN)


def corrected_energy(structure: Any, stored: Mapping[str, Any]) -> float | None:
    """eV, of an entry as pymatgen stores it; None if its functional or its U is not the scale's."""
    from pymatgen.entries.compatibility import CompatibilityError
    from pymatgen.entries.computed_entries import ComputedStructureEntry

    settings = {name: stored.get(name) or {} for name in ("parameters", "data")}
    entry = ComputedStructureEntry(structure, stored["energy"], **settings)
    try:
        with quietly():
            return stored["energy"] + sum(part.value for part in mp2020().get_adjustments(entry))
    except CompatibilityError:
        return None
