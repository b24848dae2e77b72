"""The checks that can be named: one in each file here, and those that packages offer."""

from collections.abc import Sequence
from dataclasses import MISSING, fields
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pkgutil import iter_modules

from matformer.errors import MatformerError
from matformer.methods import Check

ENTRY_POINTS = "matformer.checks"


@cache
def known_checks() -> dict[str, type[Check]]:
    modules = [import_module(f"{__name__}.{each.name}") for each in iter_modules(__path__)]
    offered = [each.load() for each in entry_points(group=ENTRY_POINTS)]
    found = (*(value for module in modules for value in vars(module).values()), *offered)
    kinds = (each for each in found if isinstance(each, type) and issubclass(each, Check))
    return {kind.name: kind for kind in kinds if hasattr(kind, "name")}


def find_checks(asked: Sequence[str | Check]) -> list[Check]:
    """From names such as `phonons` and `voltage:Li`. No two may give the same column."""
    checks = list(dict.fromkeys(_named(each) if isinstance(each, str) else each for each in asked))
    columns = [name for check in checks for name in check.columns]
    for name in (name for name in columns if columns.count(name) > 1):
        raise MatformerError(f"Two of these checks give the column {name}. Run one at a time.")
    return checks


def _named(text: str) -> Check:
    name, _, setting = (part.strip() for part in text.partition(":"))
    if (kind := known_checks().get(name.lower())) is None:
        names = ", ".join(sorted(known_checks()))
        raise MatformerError(f"Unknown check '{text}'. Choose from: {names}.")
    first = next((field for field in fields(kind)[:1] if field.type in (str, "str")), None)
    if setting and not first:
        raise MatformerError(f"The check {name} takes nothing after a colon. Name it alone.")
    if not setting and first and first.default is MISSING:
        raise MatformerError(f"The check {name} needs its {first.name}, after a colon.")
    return kind(*[setting] if setting else [])
