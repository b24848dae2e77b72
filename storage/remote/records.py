"""A service's documents as records."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from matformer.crystals import OCCUPANCY_TOLERANCE, Crystal, crystal_from_symbols
from matformer.errors import CrystalError, Reason
from storage.readers.assemble import Record


def label(value: Any) -> float | None:
    """A number, or None for each way in which the services say that there is none."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number and math.isfinite(value) else None


def record(
    name: str, convert: Callable[[Any], Crystal], structure: Any, columns: Mapping[str, Any]
) -> Record:
    try:
        return Record(name, convert(structure), columns)
    except CrystalError as error:
        return Record(name, error)
    except (KeyError, TypeError, AttributeError):
        return Record(name, CrystalError(Reason.UNREADABLE, "the record holds no structure."))


def from_pymatgen(structure: Any) -> Crystal:
    sites = structure["sites"]
    for site in sites:
        if len(site["species"]) != 1 or abs(site["species"][0]["occu"] - 1) > OCCUPANCY_TOLERANCE:
            raise CrystalError(Reason.DISORDERED, "a site is partly occupied.")
    symbols = [site["species"][0]["element"] for site in sites]
    return crystal_from_symbols(structure["lattice"]["matrix"], symbols, [s["abc"] for s in sites])


def from_jarvis(atoms: Any) -> Crystal:
    return crystal_from_symbols(
        atoms["lattice_mat"], atoms["elements"], atoms["coords"], cartesian=atoms["cartesian"]
    )
