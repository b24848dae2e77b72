"""What a pseudopotential's file says of itself, and the cutoffs that it needs."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import xxhash
from pydantic import BaseModel, Field

from matformer.crystal.elements import SYMBOLS
from matformer.errors import MatformerError
from matformer.espresso.sssp import Cutoffs, is_usual, usual_cutoffs, usual_valence

SAFE_CUTOFF = 100  # Ry, for a potential that no table lists
_PBE = re.compile(r"PBE|SLA PW PB[EX] PB[EC]( PBE)?")
_NUMBER = r"\d[\d.]*(?:[eE][-+]?\d+)?"
# Each as versions 2 and 1 of the UPF format write it.
_FUNCTIONAL = r"""\bfunctional\s*=\s*["']([^"']*)|^(.*)Exchange-Correlation functional"""
_ELEMENT = r"""\belement\s*=\s*["']\s*(\w+)|^ *(\w+) +Element\s*$"""
_KIND = r"""\bpseudo_type\s*=\s*["']\s*(\w+)|^ *(NC) +Norm"""
_VALENCE = rf"""\bz_valence\s*=\s*["']\s*({_NUMBER})|({_NUMBER}) +Z valence"""
_CUTOFF = rf"""\bwfc_cutoff\s*=\s*["']\s*({_NUMBER})|({_NUMBER}) +{_NUMBER} +Suggested cutoff"""


class Potential(NamedTuple):
    path: Path
    digest: str
    n_electrons: float
    cutoffs: Cutoffs | None = None
    is_listed: bool = True  # whether a table gave the cutoffs; if not, they are a high guess
    md5: str = ""


Potentials = Mapping[int, Potential]  # by atomic number


class Listed(BaseModel):
    """An element's entry in the JSON file that SSSP publishes with each set."""

    filename: str = ""
    md5: str = ""
    cutoff_wfc: float = Field(gt=5, allow_inf_nan=False)
    cutoff_rho: float = Field(gt=20, allow_inf_nan=False)


def read_tables(paths: Iterable[Path]) -> list[Listed]:
    """The entries of SSSP's JSON files. Files and entries of any other kind are passed over."""
    entries = []
    for path in paths:
        try:
            table = json.loads(path.read_bytes())
            for entry in table.values() if isinstance(table, dict) else ():
                if isinstance(entry, dict) and {"cutoff_wfc", "cutoff"} & entry.keys():
                    entries.append(Listed.model_validate(_with_todays_names(entry)))
        except (ValueError, TypeError):
            raise MatformerError(
                f"{path} cannot be read as a table of cutoffs. Download it again, or move it away."
            ) from None
    return entries


def read_potential(path: Path, number: int, table: Iterable[Listed]) -> Potential:
    """Read a UPF file's header. One of another functional than PBE, or element, is refused."""
    content = path.read_bytes()
    md5 = hashlib.md5(content, usedforsecurity=False).hexdigest()
    start = max(0, content.find(b"<PP_HEADER"))
    header = content[start : start + 5000].decode("latin-1")
    functional = " ".join(re.split(r"[\s+-]+", _stated(_FUNCTIONAL, header).upper())).strip()
    if functional and not _PBE.fullmatch(functional):
        name = f"{functional} (LDA)" if "PZ" in functional or "NOGX" in functional else functional
        raise MatformerError(
            f"{path} was made for the functional {name}, and pw.x takes its functional from the "
            "potentials. The hull needs PBE, so set MATFORMER_PSEUDO to a folder of PBE potentials."
        )
    element = _stated(_ELEMENT, header).capitalize()
    if element and element != SYMBOLS[number]:
        raise MatformerError(f"{path} is a potential for {element}. Start its name with that.")
    listed = [
        Cutoffs(each.cutoff_wfc, each.cutoff_rho)
        for each in table
        if each.md5.lower() == md5 or (not each.md5 and each.filename == path.name)
    ]
    if not listed and is_usual(md5):
        listed = [usual_cutoffs(number)]
    return Potential(
        path,
        xxhash.xxh3_64_hexdigest(content),
        float(_stated(_VALENCE, header) or usual_valence(number)),
        max(listed) if listed else _safe_cutoffs(number, header),
        bool(listed),
        md5,
    )


def count_electrons(numbers: Iterable[int], potentials: Potentials) -> float:
    """The valence electrons of these atoms. SSSP's count stands in for a missing potential."""
    return sum(potentials[z].n_electrons if z in potentials else usual_valence(z) for z in numbers)


def _with_todays_names(entry: dict[str, object]) -> dict[str, object]:
    """The tables of SSSP 1.0 and 1.1 have `cutoff`, and `dual` for the ratio of the two."""
    if "cutoff_wfc" in entry:
        return entry
    cutoff, dual = float(str(entry["cutoff"])), float(str(entry.get("dual", 8)))
    return entry | {"cutoff_wfc": cutoff, "cutoff_rho": cutoff * dual}


def _safe_cutoffs(number: int, header: str) -> Cutoffs:
    """A header suggests only a minimum, and SSSP's tests find up to twice that to be needed."""
    suggested = float(_stated(_CUTOFF, header) or 0)
    cutoff = max(SAFE_CUTOFF, suggested, usual_cutoffs(number).wavefunctions)
    if _stated(_KIND, header) in ("NC", "SL"):  # norm-conserving
        return Cutoffs(cutoff, 4 * cutoff)
    return Cutoffs(cutoff, max(8 * cutoff, usual_cutoffs(number).density))


def _stated(pattern: str, header: str) -> str:
    found = re.search(pattern, header, re.MULTILINE)
    return (found[1] or found[2] or "").strip() if found else ""
