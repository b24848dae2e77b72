"""Lists of elements as people write them: `Zr,Hf`, `alkaline-earth`, `halogen,H`."""

import re
from collections.abc import Iterable

from matformer.crystal.elements import NUMBERS
from matformer.errors import MatformerError


def _named(symbols: str) -> list[int]:
    return [NUMBERS[symbol] for symbol in symbols.split()]


_D_ROWS = {"3d": [*range(21, 31)], "4d": [*range(39, 49)], "5d": [*range(72, 81)]}
GROUPS = {
    "alkali": _named("Li Na K Rb Cs"),
    "alkaline-earth": _named("Be Mg Ca Sr Ba"),
    "transition-metal": [z for row in _D_ROWS.values() for z in row],
    **_D_ROWS,
    "post-transition-metal": _named("Al Ga In Sn Tl Pb Bi"),
    "lanthanide": [*range(57, 72)],
    "rare-earth": [*_named("Sc Y"), *range(57, 72)],
    "actinide": [*range(89, 95)],  # as far as DFT databases go
    "metalloid": _named("B Si Ge As Sb Te"),
    "pnictogen": _named("N P As Sb Bi"),
    "chalcogen": _named("O S Se Te"),
    "halogen": _named("F Cl Br I"),
    "noble-gas": _named("He Ne Ar Kr Xe"),
    "radioactive": [*_named("Tc Pm"), *range(84, 104)],
}


def parse_elements(texts: Iterable[str]) -> list[int]:
    """Atomic numbers, each once, in the order given."""
    found: list[int] = []
    for word in (word.strip() for text in texts for word in text.split(",")):
        name = (
            re.sub(r"[\s_]+", "-", word.lower())
            .replace("oid", "ide")
            .replace("metallide", "metalloid")
        )
        names = (
            name,
            name.removesuffix("s"),
            name.removesuffix("es"),
            re.sub("-metals?$", "", name),
        )
        group = next((GROUPS[each] for each in names if each in GROUPS), None)
        if word not in NUMBERS and not group:
            raise MatformerError(
                f"'{word}' is not an element or group. Give symbols such as Zr,Hf, or any of: "
                f"{', '.join(GROUPS)}."
            )
        found += group or [NUMBERS[word]]
    return list(dict.fromkeys(found))
