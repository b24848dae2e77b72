"""The groups of bonded non-metals in a salt, such as cyanide or sulfite, and their charges."""

from collections import Counter
from typing import NamedTuple

from matformer.crystal.connectivity import covalent_groups
from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS

# A formula alone does not settle these: their atoms have several oxidation states each.
CHARGES = {
    **dict.fromkeys(("C N", "C N O", "C N S", "C N Se", "N3", "C2 N3", "C4 N3"), -1),
    **dict.fromkeys(("N O2", "C H O2", "C2 H3 O2", "H2 O2 P", "H2 N", "B H4"), -1),
    **dict.fromkeys(("C N2", "C2 O4", "C4 O4", "O3 S", "O3 S2", "O4 S2", "O6 S2", "H O3 P"), -2),
    **dict.fromkeys(("H2 O", "H3 N"), 0),
    "H4 N": 1,
}


class Group(NamedTuple):
    atoms: list[int]
    charge: int
    is_cyanide: bool  # or one of its kin, such as thiocyanate


def known_groups(crystal: Crystal) -> list[Group]:
    """Those of `CHARGES` that the cell holds. A formula with no cell has none."""
    if not crystal.lattice.any():
        return []
    found = []
    for atoms in covalent_groups(crystal):
        counts = Counter(SYMBOLS[z] for z in crystal.numbers[atoms])
        name = " ".join(symbol + str(n if n > 1 else "") for symbol, n in sorted(counts.items()))
        if name in CHARGES:
            found.append(Group(atoms, CHARGES[name], "C" in counts and "N" in counts))
    return found
