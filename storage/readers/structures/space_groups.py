"""The settings that a space group's symbol or number may stand for."""

import re
from functools import lru_cache

import gemmi

from storage.readers.structures.symmetry import Operations, operations_of

# What follows a symbol: ICSD writes S and Z for the origin choices, others spell them out.
_SUFFIX = re.compile(
    r"(?i)\s*(?::\s*([12hrsz])|\s([hrsz])|\(?\s*origin\s*(?:choice)?\s*([12])\s*\)?"
    r"|\(?\s*(h)exagonal(?: axes)?\s*\)?|\(?\s*(r)hombohedral(?: axes)?\s*\)?)$"
)
_CHOICES = {"S": "1", "Z": "2"}
_TABLE = [(group.hm, group) for group in gemmi.spacegroup_table()]


@lru_cache(maxsize=1024)
def named_settings(hall: str, symbol: str, number: str, choice: str) -> dict[str, Operations]:
    """Each setting that fits the most exact name given, by its own; empty if none is known."""
    hall, symbol = hall.strip()[:60], symbol.strip()[:60]
    groups = _by_symbol(symbol)
    if re.fullmatch(r"[0-9]{1,3}", number) and 1 <= int(number) <= 230:
        numbered = _settings_of(gemmi.find_spacegroup_by_number(int(number)))
        if not groups and symbol and (1 < int(number) < 75 or "," in symbol):
            numbered = []  # an unknown symbol may name another setting, or a change of basis
        if not groups and choice:
            numbered = _coded(int(number), choice.lower()) or numbered
        if not groups or groups[0].number != int(number):
            groups = groups + numbered
    groups = [group for group in groups if group.ext == choice.upper()] or groups
    settings = {group.xhm(): _operations(group.operations()) for group in groups}
    if hall:
        try:
            exact = gemmi.symops_from_hall(hall.replace("_", " ").replace(";", " "))
        except (RuntimeError, ValueError, TypeError):
            return settings
        known = gemmi.find_spacegroup_by_ops(exact)
        agrees = not groups or known is None or any(known.number == g.number for g in groups)
        return ({} if agrees else settings) | {hall: _operations(exact)}
    return settings


def _operations(group: gemmi.GroupOps) -> Operations:
    return operations_of([operation.triplet() for operation in group])


def _by_symbol(symbol: str) -> list[gemmi.SpaceGroup]:
    choice = ""
    if suffix := _SUFFIX.search(symbol):
        choice = "".join(filter(None, suffix.groups())).upper()
        symbol = symbol[: suffix.start()]
    symbol = re.sub(r"[_(){}$~]", "", symbol)
    if not symbol.isascii() or not symbol[:1].isalpha() or "\0" in symbol:
        return []
    group = gemmi.find_spacegroup_by_name(symbol) or gemmi.find_spacegroup_by_name(
        _shortened(symbol)
    )
    if group is None:
        return []
    settings = _settings_of(group)
    if group.crystal_system_str() == "monoclinic" and "1" not in symbol.split():
        # A short symbol leaves the unique axis open; the cell's angles settle it.
        short = _short(group)
        settings += [g for g in gemmi.spacegroup_table() if _short(g) == short and g.hm != group.hm]
    return [g for g in settings if g.ext == _CHOICES.get(choice, choice)] or settings


def _settings_of(group: gemmi.SpaceGroup) -> list[gemmi.SpaceGroup]:
    """The group in each origin choice, or on both hexagonal and rhombohedral axes."""
    own = group.hm
    return [other for symbol, other in _TABLE if symbol == own]


def _coded(number: int, code: str) -> list[gemmi.SpaceGroup]:
    """The settings with a code for their axes, such as `cab`, `b2` or `2cab`."""
    groups = (group for group in gemmi.spacegroup_table() if group.number == number)
    return [group for group in groups if code in (group.qualifier, group.ext + group.qualifier)]


def _short(group: gemmi.SpaceGroup) -> list[str]:
    return [part for part in group.hm.split() if part != "1"]


def _shortened(symbol: str) -> str:
    """A full symbol such as `F 4/m -3 2/m` without the axes that its planes imply."""
    is_cubic = re.search(r"/[a-z]\s*-?3", symbol, re.IGNORECASE)
    return re.sub(r"[24][1-3]?/" if is_cubic else r"(?<![46])21?/", "", symbol)
