"""CIF and magnetic CIF: each block's sites, expanded by symmetry and held to what it states."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from ase.data import covalent_radii

from matformer.crystal.crystals import Crystal, Disordered, DisorderedCrystal
from matformer.errors import CrystalError, Reason
from storage.readers.found import Found, unreadable
from storage.readers.limits import MAX_OPERATIONS
from storage.readers.structures.cif_contents import (
    check_contents,
    check_multiplicities,
    density_of,
    is_stated_density,
)
from storage.readers.structures.cif_disorder import backbone, expand_disordered, require_formula
from storage.readers.structures.cif_sites import Sites, number_in, read_sites, text_at
from storage.readers.structures.cif_syntax import Block, Items, read_items, split_blocks, value_of
from storage.readers.structures.space_groups import named_settings
from storage.readers.structures.stated_formula import Formula, count_units, parse_formula
from storage.readers.structures.symmetry import Operations, expand, operations_of
from storage.readers.text import excerpt

T = TypeVar("T")

_LISTED_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_SYMBOL_TAGS = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_full",
    "_space_group_name_h-m_ref",
    "_space_group_name_h-m",
    "_symmetry_space_group_name_h_m",
)
_NUMBER_TAGS = ("_space_group_it_number", "_symmetry_int_tables_number")
_HINT_TAGS = (
    "_space_group_crystal_system",
    "_symmetry_cell_setting",
    "_atom_site_wyckoff_symbol",
    "_atom_site_wyckoff_label",
)
_HINTS_OF_P1 = ("triclinic", "anorthic", "a", "1a")
_ATOMS = re.compile(r"(?im)^[^#\n_]*(?:loop_\s+)?_atom_site[_.](?:fract|cartn|label|type)")
_FIRST_IS_UNKNOWN = re.compile(r"(?i)_atom_site[_.]\S*+\s++[?.]\s")
_CELL = re.compile(  # with a value: a journal's template leaves `?`
    r"(?im)^[ \t]*_(?:cell[_.](?:length|angle)|symmetry[_.]|space_group[_.])\S*+(?!\s++[?.]\s)"
)
_PAPER = re.compile(r"(?im)^[ \t]*_(?:journal|publ)[_.]")
_PAPER_NAME = re.compile(r"(?i)global|general|publ")
_FORMULA = re.compile(r"(?im)^[ \t]*_chemical_formula[_.]")
_OTHER_DATA = re.compile(r"(?im)^[ \t]*_(?:journal|publ|pd|refln|shelx)[_.]")
_LISTED = "the listed operations"
_IMPOSSIBLE_CONTACT = 0.65  # of the sum of two covalent radii


def find_in_cif(chunks: Iterable[str]) -> Iterator[Found]:
    """A crystal for each block but those that hold a paper's text, a powder pattern or a
    cell whose atoms are all `?`.
    """
    n_found = n_bare_cells = 0
    for block in split_blocks(chunks):
        text = block.text
        if _has_only_unknown_atoms(block):
            n_bare_cells += 1
        elif _ATOMS.search(text) or _lost_its_atoms(block):
            n_found += 1
            place = f"block {excerpt(block.name)}" if block.name else ""
            yield Found(partial(parse_block, block), place, size=len(text), label=block.name[:200])
        elif block.ends_in_field:
            raise unreadable("the file ends inside a ;-delimited text. Is it cut short?")
    if n_bare_cells and not n_found:
        raise unreadable("its atoms are all '?'. Give an entry whose atomic positions are known.")
    if not n_found:
        raise unreadable("no cell and no atoms are listed. Is the file cut short?")


def _has_only_unknown_atoms(block: Block) -> bool:
    """Whether its sites are a placeholder, as in the Pauling File's further cells of a crystal."""
    if "?" not in block.text or not _FIRST_IS_UNKNOWN.search(block.text):
        return False
    try:
        items = read_items(block)
    except CrystalError:  # parsing reports it
        return False
    values = [raw for tag, raws in items.items() if _ATOMS.match(tag) for raw in raws]
    return "?" in values and not any(map(value_of, values))


def _lost_its_atoms(block: Block) -> bool:
    """Whether a block without atoms is the start of a structure, and not something else."""
    text = block.text
    if _PAPER_NAME.match(block.name) and (_PAPER.search(text) or not _CELL.search(text)):
        return False
    if "_pd_" not in text and _CELL.search(text):
        return True
    is_begun = _FORMULA.search(text) or not text.strip()
    return bool(block.name and is_begun and not _OTHER_DATA.search(text))


def parse_block(block: Block) -> Crystal:
    items = read_items(block)
    if "_ssg_" in " ".join(items) or number_in(text_at(items, "_cell_modulation_dimension")):
        raise unreadable("a modulated structure. Give a commensurate supercell.")
    formula = parse_formula(text_at(items, "_chemical_formula_sum"))
    last_word = "" if block.text[-1:].isspace() else "".join(block.text[-80:].split()[-1:])
    sites = read_sites(items, formula, last_word)
    if sites.occupancies is None:
        try:
            readings = _readings(items, sites, partial(_crystal, items, sites, formula))
        except CrystalError as fault:
            raise _other_origin(items, sites, formula) or fault from None
        return readings[_choose(readings, items)]
    try:
        mixed = _readings(items, sites, partial(_disordered, items, sites, formula))
        backbones = {name: backbone(crystal) for name, crystal in mixed.items()}
        crystal = mixed[_choose(backbones, {})]
    except CrystalError as fault:
        raise CrystalError(Reason.DISORDERED, f"{sites.disorder}, and {fault.message}") from None
    raise Disordered(sites.disorder, crystal)


def _readings(items: Items, sites: Sites, read: Callable[[Operations, bool], T]) -> dict[str, T]:
    """What each setting gives that does not contradict the block."""
    readings, faults = {}, []
    settings, is_certain = _settings(items, sites)
    for name, operations in settings.items():
        try:
            readings[name] = read(operations, is_certain)
        except CrystalError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    return readings


def _other_origin(items: Items, sites: Sites, formula: Formula | None) -> CrystalError | None:
    """The commonest cause of a wrong count of atoms in the groups that have two origins."""
    symbol = re.sub(r"(?i)\s*(?::|\(?origin|\s[sz]$).*", "", text_at(items, *_SYMBOL_TAGS))
    fitting = []
    for name, operations in named_settings("", symbol, text_at(items, *_NUMBER_TAGS), "").items():
        with suppress(CrystalError):
            crystal = _crystal(items, sites, formula, operations, False)
            fitting += [name] * bool(_contacts(crystal)[0] > _IMPOSSIBLE_CONTACT)
    if len(fitting) != 1 or not fitting[0].endswith((":1", ":2")):
        return None
    return CrystalError(
        Reason.FORMULA_MISMATCH,
        f"the coordinates fit the other origin choice, {fitting[0]}, and not the one that the file "
        "states. Name that one, and remove any list of operations.",
    )


def _settings(items: Items, sites: Sites) -> tuple[dict[str, Operations], bool]:
    """The sets of operations that the block may mean, and whether it lists them beyond doubt."""
    listed = _listed_operations(items)
    names = [text_at(items, *tags) for tags in (_HALL_TAGS, _SYMBOL_TAGS, _NUMBER_TAGS)]
    choice = text_at(items, "_space_group_it_coordinate_system_code")
    named = named_settings(*names, choice)
    if listed is not None:
        # Some programs list x,y,z alone, or leave out the centring, and rely on the symbol.
        fuller = {
            name: operations
            for name, operations in named.items()
            if operations.order > listed.order and operations.fit(sites.lattice)
        }
        return {_LISTED: listed} | fuller, not fuller and listed.order > 1
    if not named:
        magnetic = (tag for tag in items if tag.startswith("_space_group_magn"))
        if given := next(filter(None, names), "") or text_at(items, *magnetic):
            raise unreadable(
                f"the space group '{excerpt(given)}' is not known. List its operations."
            )
        if hint := _hint_of_symmetry(items):
            raise unreadable(
                f"'{excerpt(hint)}' implies symmetry, but no space group is given. Add it, or P 1."
            )
        return {"P 1": operations_of(["x,y,z"])}, False
    fitting = {name: each for name, each in named.items() if each.fit(sites.lattice)}
    return fitting or named, False


def _hint_of_symmetry(items: Items) -> str | None:
    """A crystal system or a Wyckoff position that P 1 does not have."""
    hints = (value_of(raw) for tag in _HINT_TAGS for raw in items.get(tag, []))
    return next((hint for hint in hints if hint and hint.lower() not in _HINTS_OF_P1), None)


def _listed_operations(items: Items) -> Operations | None:
    def triplets(tag: str) -> tuple[str, ...]:
        raws = items.get(tag)
        if not raws:
            return ()
        joined = "\0".join(raws)
        is_usual = len(joined) < 32 * MAX_OPERATIONS and joined.count("\0") < len(raws)
        return _unquoted(joined) if is_usual else tuple(filter(None, map(value_of, raws)))

    if magnetic := triplets("_space_group_symop_magn_operation_xyz"):
        centring = triplets("_space_group_symop_magn_centering_xyz")
        return operations_of(magnetic, centring or ["x,y,z"])
    listed = next(filter(None, map(triplets, _LISTED_TAGS)), None)
    return operations_of(listed) if listed else None


@lru_cache(maxsize=512)
def _unquoted(joined: str) -> tuple[str, ...]:
    """A program lists a group's operations alike in every file."""
    return tuple(filter(None, map(value_of, joined.split("\0"))))


def _crystal(
    items: Items, sites: Sites, formula: Formula | None, operations: Operations, is_certain: bool
) -> Crystal:
    coords, origins = expand(sites.lattice, sites.numbers, sites.frac_coords, operations)
    crystal = Crystal(sites.lattice, sites.numbers[origins], coords)
    units = count_units(crystal.numbers, formula) if formula else None
    check_contents(items, density_of(crystal), formula, units, operations.order, is_certain)
    if not is_certain and sites.multiplicities:
        check_multiplicities(sites.multiplicities, origins, operations.order)
    return crystal


def _disordered(
    items: Items, sites: Sites, formula: Formula | None, operations: Operations, is_certain: bool
) -> DisorderedCrystal:
    crystal, origins = expand_disordered(sites, operations)
    units = require_formula(crystal, formula) if formula else None
    density = density_of(crystal.entries, crystal.occupancies)
    check_contents(items, density, formula, units, operations.order, is_certain)
    if not is_certain and sites.multiplicities:
        check_multiplicities(sites.multiplicities, origins, operations.order)
    return crystal


def _choose(readings: dict[str, Crystal], items: Items) -> str:
    """The one reading that the evidence leaves. Two different crystals are never a coin toss."""
    if len(readings) == 1:
        return next(iter(readings))
    dense = {name: c for name, c in readings.items() if is_stated_density(density_of(c), items)}
    readings = dense or readings
    contacts = {name: _contacts(crystal) for name, crystal in readings.items()}
    possible = [name for name in readings if contacts[name][0] > _IMPOSSIBLE_CONTACT]
    first, *others = sorted(possible or readings, key=lambda name: len(readings[name].numbers))

    def gives_way(other: str) -> bool:
        if len(contacts[other]) == len(contacts[first]):
            is_same = np.allclose(contacts[other], contacts[first], atol=0.005)
            return is_same or first == _LISTED  # the symbol adds no atom
        # The wrong origin takes atoms off their special positions: more of them, and too close.
        is_origin = first.endswith((":1", ":2")) and other[:-1] == first[:-1]
        return is_origin and contacts[other][0] < 0.9 * min(1, contacts[first][0])

    if rivals := [other for other in others if not gives_way(other)]:
        raise unreadable(
            f"the symmetry is ambiguous: {first} and {rivals[0]} give different crystals."
            " List all the operations, or name one setting."
        )
    return first


def _contacts(crystal: Crystal) -> np.ndarray:
    """Each atom's closest contact over the sum of covalent radii, sorted."""
    radii = covalent_radii[crystal.numbers]
    closest = np.full(len(radii), np.inf)
    # A sample of a large cell's atoms keeps the cost linear.
    for atom in range(0, len(radii), max(1, len(radii) ** 2 // 4_000_000)):
        shifts = crystal.frac_coords - crystal.frac_coords[atom]
        distances = np.linalg.norm((shifts - np.round(shifts)) @ crystal.lattice, axis=1)
        distances[atom] = np.linalg.norm(crystal.lattice, axis=1).min()
        closest[atom] = (distances / (radii + radii[atom])).min()
    return np.sort(closest)
