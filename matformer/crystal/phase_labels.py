"""The labels that name a formula's phase, as in α-Fe2O3, 2H-MoS2, TiO2 rutile or NiAl (B2).

Many of them also spell elements. A label is taken off only where it can be nothing else, and a
text that has two readings is refused.
"""

import re

from matformer.crystal.elements import NUMBERS
from matformer.errors import MatformerError

_GREEK = r"(?:[α-ω]|alpha|beta|gamma|delta|epsilon)\d?['′\"]*"
_WORD = (
    r"(?i:fcc|bcc|hcp|bct|cubic|hexagonal|tetragonal|orthorhombic|monoclinic|triclinic|trigonal"
    r"|rhombohedral|amorphous|layered|spinel|olivine|rutile|anatase|quartz|corundum|diamond"
    r"|rock[ -]?salt|zinc[ -]?blende)|[A-Za-z][a-z]{2,}ite"  # a mineral, which CsBiTe is not
)
_POLYTYPE = r"[1-9]\d?[HRTC]'*"
_STRUKTURBERICHT = r"(?:[ABC][1-9]\d?|D[0O]_?\d\d?|[DEL][1-9]_?\d)[a-h]?"
_SPACE_GROUP = r"[PABCIFR](?:[-\d_/ ]*[abcdemn][-\d_/ abcdemn]*|-[\d_]+)"
_PEARSON = r"[amothc][PSCIFR]\d+"

_PREFIX = re.compile(
    rf"(?:{_GREEK}[- ]*|(?:{_WORD})[- ]+"
    rf"|(?P<code>{_POLYTYPE}|{_STRUKTURBERICHT}|[HL]T|[OP]'?[23]|[a-z]{{1,2}})-)"
    r"(?=[A-Z(\[])"
)
# After a hyphen δ and x are amounts, as in YBa2Cu3O7-δ.
_SUFFIX = re.compile(
    rf"(?:[-_ ]+(?:{_WORD}|[αβγ]|alpha|beta|gamma)|(?P<code>[-_]{_STRUKTURBERICHT}|-{_POLYTYPE}))$"
)
_DOUBTFUL_SUFFIX = re.compile(rf"(\S+) (?:{_STRUKTURBERICHT}|{_POLYTYPE}|[HL][TP])")
_LAST_BRACKET = re.compile(r"(.*?\S)( ?)[(\[]([^()\[\]]+)[)\]]")
_SURE_LABEL = re.compile(
    rf"(?!.*(?:hydr|dop))[a-z][a-z ]*|{_GREEK}|{_WORD}|{_PEARSON}|[BRHMT]|mp-\d+|.+[- ]type"
)
_SPACED_LABEL = re.compile(rf"{_STRUKTURBERICHT}|{_POLYTYPE}")
_DOUBTFUL_LABEL = re.compile(rf"[A-Z][a-z]?|[IVX]+|[HLR]T|[HL]P|{_POLYTYPE}")
_USUAL_GROUP = re.compile(r"OH|CN|[BN]H\d|H2O|[A-Z][a-z]?\d?O(?:[3-9]|\d\d)")


def without_phase_label(text: str, as_given: str) -> str:
    """The formula alone. `text` has single spaces and plain hyphens; errors quote `as_given`."""
    if prefix := _PREFIX.match(text):
        rest = text[prefix.end() :]
        if not _may_be_system(prefix["code"], rest):
            text = rest
    if suffix := _SUFFIX.search(text):
        rest = text[: suffix.start()]
        if not suffix["code"] or _is_compound(rest):
            text = rest
    if (doubtful := _DOUBTFUL_SUFFIX.fullmatch(text)) and _is_compound(doubtful[1]):
        raise _two_readings(as_given)
    if not (bracket := _LAST_BRACKET.fullmatch(text)):
        return text
    rest, space, inside = bracket.groups()
    if _is_label(inside, rest, is_apart=bool(space)):
        return rest
    # MgO (NaCl) names a structure type, where Li Fe (P O4) and AlO (OH) have a group.
    may_be_type = space and " " not in rest and not _USUAL_GROUP.fullmatch(inside)
    if _DOUBTFUL_LABEL.fullmatch(inside) or (
        _is_compound(rest) and (may_be_type or _SPACED_LABEL.fullmatch(inside))
    ):
        raise _two_readings(as_given)
    return text


def _is_label(inside: str, rest: str, *, is_apart: bool) -> bool:
    symbols = re.findall("[A-Z][a-z]?", inside)
    spells_elements = inside.isalnum() and all(symbol in NUMBERS for symbol in symbols)
    if _SURE_LABEL.fullmatch(inside):
        return True
    if re.fullmatch(_SPACE_GROUP, inside):  # but Cm, Fe3 and Ca2 look like one
        return not (spells_elements and re.fullmatch(r"[A-Z][a-z]?\d*", inside))
    if _SPACED_LABEL.fullmatch(inside):
        return not spells_elements or (is_apart and _is_compound(rest))
    return False


def _may_be_system(code: str | None, rest: str) -> bool:
    """Whether this may be a mistyped chemical system, such as li-O or B4-C."""
    is_element = (code or "").rstrip("0123456789").capitalize() in NUMBERS
    return is_element and not _is_compound(rest)


def _is_compound(text: str) -> bool:
    return len(re.findall("[A-Z]", text)) > 1


def _two_readings(text: str) -> MatformerError:
    return MatformerError(
        f"'{text}' may end in more elements or in the label of a phase. Leave a label out, and "
        "write elements with no brackets or space."
    )
