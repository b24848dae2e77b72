"""How many bands a calculation gets, and whether they held all of its electrons.

pw.x's own choice leaves room for a moment of only 8 μB, or a fifth of the electrons. A stronger
magnet then converges, with no warning, to too small a moment and too high an energy.
"""

import math
import re
from collections.abc import Collection

from ase import units

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.espresso.spin import largest_moment

# Smearing widths above the Fermi level, at which a state is occupied to a thousandth or so.
CLEARANCE, FERMI_DIRAC_CLEARANCE = 2, 6
SPARE_BANDS = 2  # that must be left over, where an output lists no bands
_LEVEL = r"-?\d+\.\d{4}"
_BANDS = re.compile(rf"bands \(ev\):\s*\n((?:(?: *{_LEVEL})+ *\r?\n)+)")


def count_bands(crystal: Crystal, n_electrons: float, magnetic: Collection[str]) -> int:
    """pw.x's default for a metal, and room for the largest moment of each magnetic atom."""
    symbols = (SYMBOLS[z] for z in crystal.numbers)
    moment = sum(largest_moment(symbol) for symbol in symbols if symbol in magnetic)
    return math.ceil(max(0.6 * n_electrons, n_electrons / 2 + 4) + moment / 2)


def bands_in(text: str) -> int:
    found = re.search(r"number of Kohn-Sham states\s*=\s*(\d+)", text)
    return int(found[1]) if found else 0


def more_bands(text: str) -> int:
    """How many to try after the run with this output had too few."""
    return max(bands_in(text) + 4, math.ceil(1.3 * bands_in(text)))


def moment_in(text: str) -> float | None:
    """The cell's last magnetic moment in μB; None for a run without spin."""
    found = re.findall(r"total magnetization\s*=\s*(-?\d+\.\d+)", text)
    return float(found[-1]) if found else None


def has_enough_bands(text: str, degauss: float) -> bool:
    """Whether the top band of a converged run is empty at every k-point, for both spins."""
    ending = text.rpartition("End of self-consistent calculation")[2]
    tops = [float(re.findall(_LEVEL, block)[-1]) for block in _BANDS.findall(ending)]
    if tops and (fermi := re.search(rf"the Fermi energy is\s*({_LEVEL})", ending)):
        widths = FERMI_DIRAC_CLEARANCE if "Fermi-Dirac smearing" in text else CLEARANCE
        return min(tops) - float(fermi[1]) > widths * degauss * units.Ry
    # From 100 k-points on, pw.x lists the bands only if it is asked to.
    electrons = re.search(r"number of electrons\s*=\s*(\d+\.\d+)", text)
    majority = (float(electrons[1] if electrons else 0) + abs(moment_in(text) or 0)) / 2
    return bands_in(text) - majority >= SPARE_BANDS
