"""The cell and the listed sites of a CIF block."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.crystals import OCCUPANCY_TOLERANCE
from matformer.crystal.elements import NUMBERS
from matformer.errors import CrystalError, Reason
from matformer.numerics.arrays import Floats
from storage.readers.found import unreadable
from storage.readers.structures.cif_syntax import Items, value_of, values_of
from storage.readers.structures.species import site_elements
from storage.readers.structures.stated_formula import Formula
from storage.readers.structures.symmetry import lattice_of
from storage.readers.text import check_last_number, excerpt, plain_floats, to_float

_UNCERTAINTY = re.compile(r"\([\d.]*\)$")
_FRACTION = re.compile(r"([-+]?\d{1,9})/([1-9]\d{0,8})")
_HYDROGEN = re.compile(r"(?<![A-Za-z])O?H(?![A-Za-z])")
_FORMULA_TAGS = [f"_chemical_formula_{kind}" for kind in ("sum", "moiety", "structural")]
_FRACTIONAL, _CARTESIAN = ([f"_atom_site_{k}_{x}" for x in "xyz"] for k in ("fract", "cartn"))
_CELL_TAGS = [f"_cell_length_{axis}" for axis in "abc"]
_CELL_TAGS += [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]


class Sites(NamedTuple):
    lattice: Floats
    numbers: NDArray[np.int16]
    frac_coords: Floats
    multiplicities: list[float]  # as the file states them; empty unless it does for every site
    occupancies: Floats | None = None  # None if every site is full
    disorder: str = ""  # the first sign of any


def text_at(items: Items, *tags: str) -> str:
    """The value of the first of these tags that has one, else an empty text."""
    for tag in tags:
        if (raws := items.get(tag)) and (text := value_of(raws[0])):
            return text
    return ""


def number_in(text: str | None) -> float | None:
    """The number in `5.64`, `5.640(2)` or `1/3`."""
    if not text:
        return None
    number = to_float(_UNCERTAINTY.sub("", text) if text[-1] == ")" and len(text) < 64 else text)
    if number is None and (fraction := _FRACTION.fullmatch(text)):
        return int(fraction[1]) / int(fraction[2])
    return number


def read_sites(items: Items, formula: Formula | None, last_word: str) -> Sites:
    """`last_word` is what the file stops at if its last line has no end."""
    is_cartesian = not items.get("_atom_site_fract_x") and "_atom_site_cartn_x" in items
    xs, ys, zs = [items.get(tag, []) for tag in (_CARTESIAN if is_cartesian else _FRACTIONAL)]
    n_sites = len(xs)
    if not n_sites or len(ys) != n_sites or len(zs) != n_sites:
        raise unreadable("no atoms with three coordinates are listed. Is the file cut short?")
    lattice = _lattice(items)

    def column(*tags: str) -> list[str | None]:
        for tag in tags:
            if (raws := items.get(tag)) is not None:
                if len(raws) != n_sites:
                    raise unreadable(f"{tag} is not in the loop of sites. Move it.")
                return values_of(raws)
        return [None] * n_sites

    labels, types = column("_atom_site_label"), column("_atom_site_type_symbol")
    names = [label or kind or "?" for label, kind in zip(labels, types, strict=True)]
    occupancies, flags = column("_atom_site_occupancy"), column("_atom_site_calc_flag")
    rows, shares = _occupied(names, occupancies, flags, last_word)
    multiplicities = column(
        "_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity"
    )
    if None in occupancies:
        groups = column("_atom_site_disorder_group")
        _refuse_alternatives([(names[r], groups[r]) for r in rows if occupancies[r] is None])
    if len(rows) < n_sites:
        labels, types = [labels[r] for r in rows], [types[r] for r in rows]
        multiplicities = [multiplicities[r] for r in rows]
    symbols = site_elements(types, labels, formula or ())
    if "H" not in symbols or not formula:  # a formula shows whether the listed ones are all
        _refuse_attached_hydrogen(names, column("_atom_site_attached_hydrogens"))
    if "H" not in symbols and not formula:
        dummies = [name for name, flag in zip(names, flags, strict=True) if _is_dummy(flag)]
        _refuse_named_hydrogen([*dummies, *(text_at(items, tag) for tag in _FORMULA_TAGS)])

    words = [word for row in rows for word in (xs[row], ys[row], zs[row])]
    if last_word == words[-1]:
        check_last_number(words)
    values = plain_floats(words) or _coordinates(words, [names[row] for row in rows])
    coords = np.array(values, dtype=np.float64).reshape(-1, 3)
    stated = {text: number for text in set(multiplicities) if (number := number_in(text))}
    partial = (at for at, share in enumerate(shares) if abs(share - 1) > OCCUPANCY_TOLERANCE)
    disorder = next(
        (f"site '{excerpt(names[rows[at]])}' has occupancy {shares[at]:g}" for at in partial), ""
    )
    return Sites(
        lattice,
        np.array([NUMBERS[symbol] for symbol in symbols], dtype=np.int16),
        _fractional(items, lattice, coords) if is_cartesian else coords,
        [stated[text] for text in multiplicities] if stated.keys() == set(multiplicities) else [],
        np.array(shares) if disorder else None,
        disorder,
    )


def _coordinates(words: list[str], names: list[str]) -> list[float]:
    values = []
    for at, word in enumerate(words):
        value = 0.0 if word == "." else number_in(value_of(word))  # some ICSD exports
        if value is None:
            raise _no_number(f"a coordinate of site '{excerpt(names[at // 3])}'", word)
        values.append(value)
    return values


def _no_number(what: str, text: str) -> CrystalError:
    advice = "Write decimals with a point." if "," in text else "Correct it."
    return unreadable(f"{what} is '{excerpt(text)}', which is not a number. {advice}")


def _lattice(items: Items) -> Floats:
    texts = [text_at(items, tag) for tag in _CELL_TAGS]
    parameters = plain_floats(texts) or list(map(_cell_parameter, _CELL_TAGS, texts))
    if parameters == [1, 1, 1, 90, 90, 90]:
        raise CrystalError(
            Reason.NO_LATTICE, "a molecule, with a stand-in cell of 1 Å. Give a periodic crystal."
        )
    return lattice_of(parameters)


def _cell_parameter(tag: str, text: str) -> float:
    if not text:  # the dictionary's default of 90° would hide a lost line
        raise CrystalError(Reason.NO_LATTICE, f"{tag} is missing. Give the whole cell.")
    number = number_in(text)
    if number is None:
        raise _no_number(tag, text)
    return number


def _occupied(
    names: list[str], occupancies: list[str | None], flags: list[str | None], last_word: str
) -> tuple[list[int], list[float]]:
    """The rows that are neither dummies nor empty sites, and their occupancies unless all are 1."""
    are_full = all(text is None or number_in(text) == 1 for text in set(occupancies))
    if are_full and not any(flags):
        return list(range(len(names))), []
    rows, shares = [], []
    for row, (name, text, flag) in enumerate(zip(names, occupancies, flags, strict=True)):
        occupancy = 1.0 if text is None else number_in(text)
        if occupancy is None or occupancy != occupancy:
            raise _no_number(f"the occupancy of site '{excerpt(name)}'", text or "")
        may_be_cut = row == len(names) - 1 and text == last_word
        if _is_dummy(flag) or (occupancy == 0 and not may_be_cut):
            continue
        if may_be_cut and abs(occupancy - 1) > OCCUPANCY_TOLERANCE and not _is_whole(occupancies):
            raise CrystalError(
                Reason.DISORDERED,
                f"the file ends in the occupancy {occupancy:g} of site '{excerpt(name)}', which"
                " may be cut short. If it is whole, end the line.",
            )
        rows.append(row)
        shares.append(occupancy)
    if not rows:
        raise unreadable("every site is empty or a dummy. List the atoms.")
    return rows, shares


def _is_whole(occupancies: list[str | None]) -> bool:
    """Whether the last is written as fully as an earlier one, and is not the start of 0.5."""
    *earlier, last = (text or "" for text in occupancies)
    return bool(number_in(last)) and len(last) >= min(map(len, earlier), default=0)


def _is_dummy(flag: str | None) -> bool:
    return flag is not None and flag.lower() == "dum"


def _refuse_alternatives(sites: list[tuple[str, str | None]]) -> None:
    """Of sites with a name and a disorder group but no occupancy, as the CSD exports them."""
    rivals = {group for _, group in sites} - {None, "0"}
    for name, group in sites:
        if (group in rivals and len(rivals) > 1) or (name[-1] == "?" and name != "?"):
            raise CrystalError(
                Reason.DISORDERED,
                f"site '{excerpt(name)}' is marked as disordered. Give an ordered approximant.",
            )


def _refuse_attached_hydrogen(names: list[str], counts: list[str | None]) -> None:
    for name, count in zip(names, counts, strict=True):
        if count and number_in(count):
            raise CrystalError(
                Reason.FORMULA_MISMATCH,
                f"site '{excerpt(name)}' carries {excerpt(count)} hydrogen atoms that have no"
                " positions. Add them as sites.",
            )


def _refuse_named_hydrogen(texts: list[str]) -> None:
    for text in filter(_HYDROGEN.search, texts):
        raise CrystalError(
            Reason.FORMULA_MISMATCH,
            f"'{excerpt(text)}' names hydrogen, but none has a position. Add the hydrogen atoms.",
        )


def _fractional(items: Items, lattice: Floats, positions: Floats) -> Floats:
    """By the block's own matrix, else with the usual axes: a along x, b in the xy plane."""
    for kind in ("fract", "cartn"):
        entries = [
            number_in(
                text_at(
                    items,
                    f"_atom_sites_{kind}_tran_matrix_{i}{j}",
                    f"_atom_sites_{kind}_transf_matrix[{i}][{j}]",
                )
            )
            for i in "123"
            for j in "123"
        ]
        if None not in entries:
            matrix = np.array(entries, dtype=np.float64).reshape(3, 3)
            if not abs(np.linalg.det(matrix)) > 0:
                raise unreadable("the matrix of the Cartesian axes is singular. Correct it.")
            return positions @ (matrix if kind == "fract" else np.linalg.inv(matrix)).T
    if text_at(items, "_atom_sites_cartn_transform_axes"):
        raise unreadable("the Cartesian axes are given in words. Use fractional coordinates.")
    return positions @ np.linalg.inv(lattice)
