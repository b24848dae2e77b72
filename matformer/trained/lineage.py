"""Which bundled model a database's first own model starts from, and what that one has seen."""

from functools import cache

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from matformer.crystal.compositions import compositions_of
from matformer.crystal.crystals import Crystals
from matformer.properties import MP_GGA
from matformer.trained.catalogue import BUNDLED, GGA_MODEL, GGA_UNRELAXED_MODEL

SEEN_FORMULAS = BUNDLED / "seen_formulas.safetensors"

# By the source's energy scale, then by property.
STARTERS = {
    MP_GGA: {
        "formation_energy": GGA_MODEL,
        "band_gap": "mp-band-gap",
        "bulk_modulus": "mp-bulk-modulus",
        "shear_modulus": "mp-shear-modulus",
    }
}


def starter_for(scale: str | None, quantity: str, *, unrelaxed: bool) -> str | None:
    name = STARTERS.get(scale or "", {}).get(quantity)
    return GGA_UNRELAXED_MODEL if unrelaxed and name == GGA_MODEL else name


def formula_hashes(crystals: Crystals) -> NDArray[np.uint32]:
    return compositions_of(crystals).keys.astype(np.uint32)


@cache
def formulas_seen_by(starter: str) -> NDArray[np.uint32]:
    """The formulas, and not the crystals, because a database relaxes those again over the years."""
    return safetensors.numpy.load_file(SEEN_FORMULAS)[starter.removesuffix("-unrelaxed")]
