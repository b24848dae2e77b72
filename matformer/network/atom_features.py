"""CGCNN's 92 one-hot features of an element, derived from pymatgen's tables."""

import warnings
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.elements import MAX_NUMBER

N_FEATURES = 92


def _one_hot(index: int, size: int) -> NDArray[np.float32]:
    return np.eye(size, dtype=np.float32)[min(max(index, 0), size - 1)]


def _binned(
    value: float | None, low: float, high: float, *, log: bool = False
) -> NDArray[np.float32]:
    """One of ten equal bins; none where the value is unknown."""
    if value is None or np.isnan(value):
        return np.zeros(10, np.float32)
    scaled = np.log(value) if log else value
    return _one_hot(int(10 * (scaled - low) / (high - low)), 10)


def _describe(element: Any, covalent_radius: float | None) -> NDArray[np.float32]:
    in_f_block = element.is_lanthanoid or element.is_actinoid
    group = 0 if in_f_block else element.group
    valence = 3 if in_f_block else 2 if element.Z == 2 else group - 10 if group > 12 else group
    return np.concatenate(
        [
            _one_hot(group, 19),
            _one_hot(element.row - 1, 7),
            _binned(element.X, 0.5, 4.0),
            _binned(covalent_radius, 0.25, 2.5),  # Å
            _one_hot(valence - 1, 12),
            _binned(element.ionization_energy, 1.3, 3.3, log=True),  # eV
            _binned(element.data.get("Electron affinity"), -3.0, 3.7),  # eV
            _one_hot("spdf".index(element.block), 4),
            _binned(element.molar_volume, 1.5, 4.3, log=True),  # cm³/mol
        ]
    )


@cache
def atom_features() -> NDArray[np.float32]:
    """(MAX_NUMBER + 1, N_FEATURES), by atomic number. A model stores its own copy."""
    from pymatgen.analysis.molecule_structure_comparator import CovalentRadius
    from pymatgen.core import Element

    table = np.zeros((MAX_NUMBER + 1, N_FEATURES), np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pymatgen warns of each value that it lacks
        for number in range(1, MAX_NUMBER + 1):
            element = Element.from_Z(number)
            table[number] = _describe(element, CovalentRadius.radius.get(element.symbol))
    return table
