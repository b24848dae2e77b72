"""What the name of a field or a column says about the structure in it."""

import re
from functools import lru_cache

_RELAXED = frozenset(
    ("final", "relaxed", "optimized", "optimised", "opt", "output", "after", "last", "contcar")
)
_UNRELAXED = frozenset(
    ("initial", "init", "unrelaxed", "input", "before", "start", "starting", "original", "guess")
)
# Of two that are equally relaxed, the earlier is read.
_KINDS = ("structure", "cif", "atoms", "poscar", "crystal", "struct", "geometry", "cell")
_WRAPPERS = (
    *("attributes", "entry", "entries", "computed", "data", "result", "response", "doc"),
    *("material", "trajectory", "ionic", "step", "calc", "reversed", "frame"),
)
_QUALIFIERS = (
    *("primitive", "conventional", "conv", "standard", "symmetrized", "dft", "relaxation"),
    *("string", "str", "text", "json", "dict", "file", "pymatgen", "pmg", "ase"),
)
_KNOWN = _RELAXED | _UNRELAXED | {*_KINDS, *_WRAPPERS, *_QUALIFIERS}
_METADATA = frozenset(
    (
        *("meta", "metadata", "links", "included", "jsonapi", "schema", "info", "header", "config"),
        *("version", "description", "comment", "comments", "note", "notes", "title", "name", "id"),
        *("source", "author", "authors", "license", "date", "created", "units", "count", "total"),
        *("ids", "nextid", "x-optimade"),
    )
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W_]")


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    words = (word.lower() for word in _WORD.findall(name[:100]))
    return tuple(word if word in _KNOWN else word.removesuffix("s") for word in words)


def is_field(name: str) -> bool:
    """Whether it names a part of a record, as `relaxed_structure` does, and not a crystal."""
    return bool(_words(name)) and _KNOWN.issuperset(_words(name))


def speaks_of_structure(name: str) -> bool:
    return any(word in _KINDS for word in _words(name))


def is_metadata(name: str) -> bool:
    return name.lower() in _METADATA or name.startswith(("@", "_", "$"))


def stage(name: str) -> int:
    """0 after relaxation, 2 before it, and 1 if the name does not say."""
    words = _words(name)
    if _UNRELAXED.intersection(words) or {"un", "non", "not", "pre"}.intersection(words):
        return 2
    return 0 if _RELAXED.intersection(words) else 1


def preference(name: str) -> tuple[int, int, int]:
    """Sorts the names of one crystal's structures, the one to read first."""
    words = _words(name)
    kind = next((at for at, kind in enumerate(_KINDS) if kind in words), None)
    return (stage(name), len(_KINDS), 0) if kind is None else (stage(name), kind, len(words))
