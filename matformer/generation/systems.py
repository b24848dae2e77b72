"""Chemical systems, as the Materials Project writes them: `Li-Fe-O`, `Li-*-O`."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import combinations
from math import comb

from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.crystal.written_formulas import Counts, parse_formula, plain_formula
from matformer.errors import MatformerError

System = tuple[int, ...]  # atomic numbers, rising

MAX_SYSTEMS = 200_000
_LEFT_OUT = ("He", "Ne", "Ar", "Kr", "Xe", "Tc", "Pm")  # and all that come after bismuth
ANY_ELEMENT = [z for z in range(1, NUMBERS["Bi"] + 1) if SYMBOLS[z] not in _LEFT_OUT]
_EXAMPLE = "Join element symbols with hyphens, such as Li-Fe-O or 'Li-*-O'."


def is_formula(text: str) -> bool:
    """Such as `SrTiO3`. One element is its own system, and a hyphen or a comma marks any other.

    The hyphen of a phase's label does not, as in α-Fe2O3, nor that of an amount, as in Li1-xCoO2.
    """
    if text.strip().capitalize() in NUMBERS:
        return False
    plain = plain_formula(text)
    is_marked = re.search(r"(?<!\d)-|-(?![xyzδ])|,|\*(?! ?[\dA-Z(.])", plain)
    return not is_marked and bool(re.match(r"[\d.]*[(\[{]*[A-Z]", plain))


def parse_formulas(texts: Iterable[str], excluded: Collection[int] = ()) -> list[Counts]:
    """Those of the texts that are formulas, reduced, and each once."""
    found = {}
    for text in filter(is_formula, texts):
        counts = dict(sorted(parse_formula(text).items()))
        _refuse_excluded(text, counts, excluded)
        found[tuple(counts.items())] = counts
    return list(found.values())


def _refuse_excluded(text: str, numbers: Iterable[int], excluded: Collection[int]) -> None:
    for number in (z for z in numbers if z in excluded):
        raise MatformerError(
            f"'{text}' names {SYMBOLS[number]}, which is excluded. Drop one of the two."
        )


def parse_systems(
    patterns: Iterable[str], *, subsystems: bool = False, excluded: Collection[int] = ()
) -> list[System]:
    """Each system once, in an order that does not depend on how they were given."""
    systems: set[System] = set()
    for pattern in patterns:
        for system in _expand(pattern, excluded):
            sizes = range(1 if subsystems else len(system), len(system) + 1)
            systems.update(part for size in sizes for part in combinations(system, size))
            if len(systems) > MAX_SYSTEMS:
                raise _too_many(pattern)
    if not systems:
        raise MatformerError(f"No chemical system was given. {_EXAMPLE}")
    return sorted(systems, key=lambda system: (-len(system), system))


def system_name(system: System) -> str:
    return "-".join(sorted(SYMBOLS[number] for number in system))


def _expand(pattern: str, excluded: Collection[int]) -> Iterator[System]:
    words = [word.strip() for word in re.split("[-‐‑–—−]", pattern)]
    named = [_element(word, pattern) for word in words if word != "*"]
    if repeated := [number for number in named if named.count(number) > 1]:
        raise MatformerError(f"The system '{pattern}' has {SYMBOLS[repeated[0]]} twice. Drop one.")
    if len(words) > 10:
        raise MatformerError(f"The system '{pattern}' has {len(words)} elements. Give fewer.")
    _refuse_excluded(pattern, named, excluded)
    others, n_free = (
        [z for z in ANY_ELEMENT if z not in (*named, *excluded)],
        len(words) - len(named),
    )
    if comb(len(others), n_free) > MAX_SYSTEMS:
        raise _too_many(pattern)
    return (tuple(sorted([*named, *free])) for free in combinations(others, n_free))


def _element(word: str, pattern: str) -> int:
    if word in NUMBERS:
        return NUMBERS[word]
    parts = re.findall("[A-Z][a-z]?", word)
    # Letter case is not guessed at: CO may be cobalt, or carbon and oxygen.
    readings = [word.capitalize()] if word.capitalize() in NUMBERS else []
    is_written = re.fullmatch(r"([A-Z][a-z]?\d*[ ,]*)+", word) and set(parts) <= set(NUMBERS)
    readings += ["-".join(dict.fromkeys(parts))] if is_written else []
    advice = f"Did you mean {' or '.join(readings)}?" if readings else _EXAMPLE
    fault = f"'{word}' is not an element" if word else "an element is missing"
    raise MatformerError(f"In the system '{pattern}', {fault}. {advice}")


def _too_many(pattern: str) -> MatformerError:
    return MatformerError(
        f"'{pattern}' makes over {MAX_SYSTEMS:,} systems. Name an element in place of a *."
    )
