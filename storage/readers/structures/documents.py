"""Crystals from parsed JSON: pymatgen, Materials Project, JARVIS, OPTIMADE and ASE."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from matformer.crystal.crystals import (
    OCCUPANCY_TOLERANCE,
    Crystal,
    crystal_from_sites,
    crystal_from_symbols,
    require_ordered,
    with_site_flags,
)
from matformer.crystal.elements import MAX_NUMBER, SYMBOLS
from matformer.errors import CrystalError, Reason
from storage.readers.found import unreadable
from storage.readers.structures.species import element_of, unknown_element
from storage.readers.structures.stated_formula import count_units, parse_formula
from storage.readers.structures.symmetry import lattice_of
from storage.readers.text import excerpt

Document = dict[str, Any]

# Where a document may keep its structure, the relaxed one first.
HOLDERS = (
    "final_structure",
    "relaxed_structure",
    "structure",
    "atoms",
    "attributes",
    "entry",
    "computed_structure_entry",
    "output",
    "initial_structure",
)
_FORMULA_KEYS = ("formula_pretty", "pretty_formula", "chemical_formula_reduced")


def is_structure(document: Any) -> bool:
    return _parser_of(document) is not None


def find_structure(document: Any, depth: int = 3) -> Document | None:
    """The document itself, or the structure inside an entry or a database's record."""
    if is_structure(document):
        return document
    if not isinstance(document, dict) or not depth:
        return None
    inner = (find_structure(document[key], depth - 1) for key in HOLDERS if key in document)
    return next(filter(None, inner), None)


def parse_document(document: Any, structure: Document | None = None) -> Crystal:
    """`structure` is the one to read of those in the document, if it is known already."""
    structure = structure or find_structure(document)
    parser = _parser_of(structure)
    if structure is None or parser is None:
        raise unreadable("no structure here. Give pymatgen, JARVIS, OPTIMADE or ASE JSON.")
    try:
        crystal = parser(structure)
    except KeyError as error:
        raise unreadable(f"the structure lacks {excerpt(error)}. Export it again.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError):
        raise unreadable("a field of the structure has the wrong type. Export it again.") from None
    for text in _stated_formulas(document, structure):
        if (formula := parse_formula(text)) and len(crystal.numbers):
            count_units(crystal.numbers, formula)
    return crystal


def _parser_of(document: Any) -> Callable[[Document], Crystal] | None:
    if not isinstance(document, dict):
        return None
    if isinstance(document.get("sites"), list) or document.get("@class") == "Structure":
        return _pymatgen
    if "lattice_mat" in document:
        return _jarvis
    if "cartesian_site_positions" in document or "lattice_vectors" in document:
        return _optimade
    if "numbers" in document and "positions" in document:
        return _ase
    if "numbers" in document and "frac_coords" in document:
        return _native
    return None


def _stated_formulas(document: Document, structure: Document) -> list[str]:
    stated = [each.get(key) for each in (document, structure) for key in _FORMULA_KEYS]
    if isinstance(composition := document.get("composition"), dict):
        stated.append(" ".join(f"{symbol}{amount}" for symbol, amount in composition.items()))
    return [text for text in stated if isinstance(text, str)]


def _no_cell() -> CrystalError:
    return CrystalError(Reason.NO_LATTICE, "a molecule, with no cell. Give a periodic crystal.")


def _require_ordered(site: object, shares: Iterable[Any]) -> None:
    amounts = [float(share) for share in shares]
    if not all(map(math.isfinite, amounts)):
        raise unreadable(f"site {excerpt(site)}: the occupancy is not finite. Correct it.")
    if len(amounts) != 1 or abs(amounts[0] - 1) > OCCUPANCY_TOLERANCE:
        raise CrystalError(
            Reason.DISORDERED,
            f"site {excerpt(site)} is partly occupied. Give an ordered approximant.",
        )


def _pymatgen(structure: Document) -> Crystal:
    cell = structure.get("lattice")
    if not cell or (isinstance(cell, dict) and not any(cell.get("pbc", [True]))):
        raise _no_cell()
    if isinstance(cell, list):
        cell = {"matrix": cell}
    sites = structure["sites"]
    species = [
        [(element_of(each["element"]), float(each.get("occu", 1))) for each in site["species"]]
        for site in sites
    ]
    if not all(species):
        raise unreadable(f"site {species.index([]) + 1} has no species. Give it one, or remove it.")
    if "matrix" not in cell:
        lattice = lattice_of([cell[key] for key in ("a", "b", "c", "alpha", "beta", "gamma")])
        return crystal_from_sites(lattice, species, [site["abc"] for site in sites])
    key = "abc" if all("abc" in site for site in sites) else "xyz"
    coords = [site[key] for site in sites]
    crystal = crystal_from_sites(cell["matrix"], species, coords, cartesian=key == "xyz")
    return with_site_flags(crystal, [site.get("properties") or {} for site in sites])


def _jarvis(atoms: Document) -> Crystal:
    if atoms["cartesian"] not in (True, False):
        raise unreadable("`cartesian` must be true or false. Correct it.")
    symbols = [element_of(name) for name in atoms["elements"]]
    return crystal_from_symbols(
        atoms["lattice_mat"], symbols, atoms["coords"], cartesian=bool(atoms["cartesian"])
    )


def _optimade(attributes: Document) -> Crystal:
    vectors = attributes.get("lattice_vectors")
    if (
        not vectors
        or any(vector is None or None in vector for vector in vectors)
        or not any(attributes.get("dimension_types") or [1])
        or attributes.get("nperiodic_dimensions") == 0
    ):
        raise _no_cell()
    if attributes.get("assemblies"):
        raise CrystalError(
            Reason.DISORDERED, "sites are in alternative assemblies. Give an ordered approximant."
        )
    species = {each["name"]: each for each in attributes.get("species") or []}
    features = attributes.get("structure_features") or []
    if {"implicit_atoms", "site_attachments"} & set(features) or any(
        each.get("attached") for each in species.values()
    ):
        raise CrystalError(
            Reason.FORMULA_MISMATCH, "some atoms have no positions. Add them as sites."
        )
    if "disorder" in features and not species:
        raise CrystalError(Reason.DISORDERED, "marked as disordered. Give an ordered approximant.")
    names, held = attributes["species_at_sites"], {}
    for name in dict.fromkeys(names):
        kind = species.get(name, {"chemical_symbols": [name]})
        elements = kind["chemical_symbols"]
        if not kind.get("concentration"):
            _require_ordered(f"'{name}'", [1] * len(elements))
        shares = zip(elements, kind.get("concentration") or [1], strict=True)
        held[name] = [(element_of(each), float(n)) for each, n in shares if each != "vacancy"]
    shown = {name: f"'{excerpt(name)}'" for name in held}
    return crystal_from_sites(
        vectors,
        [held[name] for name in names],
        attributes["cartesian_site_positions"],
        cartesian=True,
        names=[shown[name] for name in names],
    )


def _ase(atoms: Document) -> Crystal:
    if "cell" not in atoms or not np.any(_array(atoms.get("pbc", True))):
        raise _no_cell()
    stated = (atoms.get(key) or {} for key in ("info", "data"))
    for site, shares in (pair for each in stated for pair in each.get("occupancy", {}).items()):
        _require_ordered(site, shares.values())
    symbols = _symbols_of(_array(atoms["numbers"]))
    return crystal_from_symbols(
        _array(atoms["cell"]), symbols, _array(atoms["positions"]), cartesian=True
    )


def _native(row: Document) -> Crystal:
    if not row.get("lattice"):
        raise _no_cell()
    crystal = crystal_from_symbols(row["lattice"], _symbols_of(row["numbers"]), row["frac_coords"])
    if not (occupancies := row.get("occupancies")):
        return crystal
    if np.shape(occupancies) != crystal.numbers.shape:
        raise unreadable("`occupancies` needs one value for each entry of `numbers`.")
    return require_ordered(crystal, occupancies, range(1, len(occupancies) + 1))


def _array(value: Any) -> Any:
    """The values of an array as ASE encodes it."""
    if isinstance(value, dict):
        value = value.get("array", value)
    return value["__ndarray__"][2] if isinstance(value, dict) else value


def _symbols_of(numbers: Iterable[Any]) -> list[str]:
    symbols = []
    for number in numbers:
        if number not in range(1, MAX_NUMBER + 1):
            raise unknown_element(number)
        symbols.append(SYMBOLS[int(number)])
    return symbols
