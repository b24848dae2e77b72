"""Known crystals, grouped into structure types.

Two crystals are of one type if they have the same space group and Wyckoff positions and a like
shape, for those alone would join unrelated structures of low symmetry. A crystal that is only a
slight distortion of another type joins that one.

A type has a slot for each element. Its members' atoms lie slot by slot, in one order of slots.
"""

import gzip
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.resources import files
from itertools import chain, islice, permutations
from math import gcd
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.crystals import Crystal, crystal_from_symbols
from matformer.generation.derivatives import STAND_IN, Derivative, derivatives
from matformer.generation.shapes import describe_shape
from matformer.generation.superstructures import superstructures
from matformer.generation.symmetry import Symmetry, find_symmetry
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.ragged import offsets_of

MAX_SLOTS = 6
MAX_CENTRING = 4  # a face-centred cell holds four primitive ones
# Root mean square differences of `describe_shape`.
LIKE_SHAPE, SAME_SHAPE = 0.06, 0.015
COMMON = 8  # members of a binary type whose superstructures are made
N_COMPARED = 8  # of a type's members, with a crystal that may be of it
CRYSTALS_PER_JOB = 128


class Member(NamedTuple):
    id: str
    elements: tuple[int, ...]  # of each slot; a derivative may have one twice
    cell: Crystal  # standard and primitive
    given: Crystal  # as its source has it
    chance: float  # 1 for a known crystal, and less for a derivative
    # A superstructure stands for every member of its parent type: their elements in its slots.
    parents: tuple[tuple[int, ...], ...] = ()

    def with_elements(self, elements: Iterable[int], counts: Iterable[int]) -> Crystal:
        numbers = np.repeat(np.array(list(elements), np.int16), list(counts))
        return self.cell._replace(numbers=numbers)


@dataclass
class Prototype:
    name: str  # such as ABC3_cP5_221_a_b_c: formula, Pearson symbol, space group, Wyckoff letters
    space_group: int
    counts: tuple[int, ...]  # atoms in each slot
    members: list[Member] = field(default_factory=list)
    swaps: set[tuple[int, ...]] = field(default_factory=set)  # of slots, that change nothing


class _Analysed(NamedTuple):
    id: str
    given: Crystal
    symmetry: Symmetry
    elements: NDArray[np.int16]  # by rising count
    origin: Derivative
    parent: Prototype | None = None  # of a superstructure


def aflow_crystals() -> Iterator[tuple[str, Crystal]]:
    """The ordered types of the AFLOW encyclopedia (Mehl et al. 2017), as pymatgen ships them."""
    path = files("pymatgen.analysis.prototypes") / "aflow_prototypes.json.gz"
    for entry in json.loads(gzip.decompress(path.read_bytes())):
        lattice, sites = entry["snl"]["lattice"]["matrix"], entry["snl"]["sites"]
        if all(len(site["species"]) == 1 and site["species"][0]["occu"] == 1 for site in sites):
            symbols = [site["species"][0]["element"] for site in sites]
            coords = [site["abc"] for site in sites]
            yield entry["tags"]["aflow"], crystal_from_symbols(lattice, symbols, coords)


def find_prototypes(
    crystals: Iterable[tuple[str, Crystal]],
    max_atoms: int,
    sizes: Collection[int] | None = None,
    run: Callable[[Iterable[Callable[[], Any]]], Iterable[Any]] | None = None,
) -> list[Prototype]:
    """The types of the crystals with up to `max_atoms` in a primitive cell, commonest first.

    Given `sizes`, the types with those numbers of elements, derivatives among them. `run` gives the
    results of picklable jobs, in order.
    """
    waiting, analysed, binaries = iter(crystals), [], []
    parts = iter(lambda: list(islice(waiting, CRYSTALS_PER_JOB)), [])
    jobs = (partial(_analyse, part, max_atoms, sizes) for part in parts)
    for each in chain.from_iterable(run(jobs) if run else (job() for job in jobs)):
        if sizes is None or len(each.elements) in sizes:
            analysed.append(each)
        if len(each.elements) == 2 and each.origin.chance == 1 and 3 in (sizes or ()):
            binaries.append(each)
    found = _types([*analysed, *_superstructures(_types(binaries), max_atoms)])
    found.sort(key=lambda prototype: -len(prototype.members))
    n_named: dict[str, int] = defaultdict(int)
    for prototype in found:
        n_named[prototype.name] += 1
        if n_named[prototype.name] > 1:
            prototype.name += f"-{n_named[prototype.name]}"
    return found


def _analyse(
    crystals: Iterable[tuple[str, Crystal]], max_atoms: int, sizes: Collection[int] | None
) -> list[_Analysed]:
    return [
        _analysed(id, crystal, symmetry, origin)
        for id, crystal in crystals
        for origin, symmetry in _with_derivatives(crystal, max_atoms, sizes)
    ]


def _analysed(id: str, given: Crystal, symmetry: Symmetry, origin: Derivative) -> _Analysed:
    elements, counts = np.unique(symmetry.cell.numbers, return_counts=True)
    return _Analysed(id, given, symmetry, elements[np.argsort(counts, kind="stable")], origin)


def _types(crystals: Iterable[_Analysed]) -> list[Prototype]:
    by_counts: dict[tuple[int, ...], list[_Analysed]] = defaultdict(list)
    for each in crystals:
        counts = np.bincount(each.symmetry.cell.numbers)[each.elements]
        by_counts[tuple(counts.tolist())].append(each)
    return [each for counts in sorted(by_counts) for each in _cluster(counts, by_counts[counts])]


def _superstructures(types: Iterable[Prototype], max_atoms: int) -> Iterator[_Analysed]:
    for parent in (each for each in types if len(each.members) >= COMMON):
        founder = parent.members[0]
        for element in founder.elements if STAND_IN not in founder.elements else ():
            for origin in superstructures(founder.cell, element):
                if len(origin.cell.numbers) <= max_atoms and (found := find_symmetry(origin.cell)):
                    yield _analysed(founder.id, founder.given, found, origin)._replace(
                        parent=parent
                    )


def type_of(crystal: Crystal, prototypes: Iterable[Prototype]) -> str | None:
    """The name of the type that a known crystal shares with this one, if any does."""
    if (symmetry := find_symmetry(crystal)) is None:
        return None
    elements, sizes = np.unique(symmetry.cell.numbers, return_counts=True)
    counts, order = tuple(sorted(sizes.tolist())), np.argsort(sizes, kind="stable")
    cell, starts, best = (
        _by_slot(symmetry.cell, elements[order]),
        offsets_of(counts),
        (LIKE_SHAPE, ""),
    )
    if len(counts) > MAX_SLOTS:
        return None
    orders, shape = _slot_orders(counts), describe_shape(cell.lattice, cell.frac_coords, starts)
    shapes = shape[orders[:, :, None], orders[:, None, :]]
    for each in prototypes:
        if (each.counts, each.space_group) == (counts, symmetry.space_group):
            for known in [m.cell for m in each.members if m.chance == 1][:N_COMPARED]:
                gaps = shapes - describe_shape(known.lattice, known.frac_coords, starts)
                best = min(best, (np.sqrt((gaps**2).mean(axis=(1, 2, 3)).min()), each.name))
    return best[1] or None


def _with_derivatives(
    crystal: Crystal, max_atoms: int, sizes: Collection[int] | None
) -> Iterator[tuple[Derivative, Symmetry]]:
    size, n_atoms = len(set(crystal.numbers.tolist())), len(crystal.numbers)
    is_wanted = size <= MAX_SLOTS and (sizes is None or size in sizes)
    sizes = {size - 1, size + 1} & set(sizes or ()) & set(range(MAX_SLOTS + 1))
    if n_atoms > MAX_CENTRING * max_atoms or not (is_wanted or sizes):
        return
    symmetry = find_symmetry(crystal)
    if symmetry is None or len(symmetry.cell.numbers) > max_atoms:
        return
    if is_wanted or (size == 2 and 3 in sizes):
        yield Derivative(crystal, 1.0), symmetry
    for derivative in derivatives(symmetry.cell, symmetry.orbits, sizes):
        if found := find_symmetry(derivative.cell):
            yield derivative, found


def _cluster(counts: tuple[int, ...], crystals: list[_Analysed]) -> list[Prototype]:
    """Each crystal joins the nearest type that it fits, as its founder shows it, or founds one."""
    orders, starts = _slot_orders(counts), offsets_of(counts)
    prototypes: list[Prototype] = []
    founders: Floats | None = None  # (n_crystals, n_values); the first rows are in use
    founder_sites = np.empty((len(crystals), len(counts)), np.int64)
    site_codes: dict[object, int] = {}
    # Known crystals come first, and of those the most symmetric, so that they are the founders.
    for each in sorted(
        crystals, key=lambda c: (bool(c.parent), c.origin.chance < 1, -c.symmetry.space_group, c.id)
    ):
        symmetry, cell = each.symmetry, _by_slot(each.symmetry.cell, each.elements)
        shape = describe_shape(cell.lattice, cell.frac_coords, starts)
        shapes = shape[orders[:, :, None], orders[:, None, :]].reshape(len(orders), -1)
        keys = ((symmetry.space_group, symmetry.sites[z]) for z in each.elements.tolist())
        sites = np.array([site_codes.setdefault(key, len(site_codes)) for key in keys])[orders]
        if founders is None:
            founders = np.empty((len(crystals), shapes.shape[1]))

        n = len(prototypes)
        misfit = _misfit(founders[:n], founder_sites[:n], shapes, sites)
        if n and misfit.min() < 1:
            n, turn = divmod(int(misfit.argmin()), len(orders))
        else:
            founders[n], founder_sites[n], turn = shapes[0], sites[0], 0
            prototypes.append(Prototype(_name(each, counts), symmetry.space_group, counts))
        elements = each.elements[orders[turn]]
        held = tuple(np.where(elements == STAND_IN, each.origin.split, elements).tolist())
        member = Member(each.id, held, _by_slot(cell, elements), each.given, each.origin.chance)
        if each.parent:
            slots = itemgetter(*map(each.parent.members[0].elements.index, held))
            member = member._replace(parents=tuple(slots(m.elements) for m in each.parent.members))
        prototypes[n].members.append(member)
        alike = _misfit(shapes[turn, None], sites[turn, None], shapes, sites)[0] < 0.5
        slot_of = np.argsort(orders[turn])
        prototypes[n].swaps.update(tuple(slot_of[order].tolist()) for order in orders[alike])
    return prototypes


def _misfit(shapes: Floats, sites: Ints, other_shapes: Floats, other_sites: Ints) -> Floats:
    """(n, n_others); under 1 where two are of one type."""
    difference = shapes[:, None] - other_shapes
    distance = np.sqrt(np.einsum("abk,abk->ab", difference, difference) / shapes.shape[1])
    same_sites = (sites[:, None] == other_sites).all(axis=2)
    return distance / np.where(same_sites, LIKE_SHAPE, SAME_SHAPE)


@cache
def _slot_orders(counts: tuple[int, ...]) -> Ints:
    """The orders of the slots that keep their counts, the given one first."""
    orders: Iterator[tuple[int, ...]] = permutations(range(len(counts)))
    return np.array([order for order in orders if tuple(counts[s] for s in order) == counts])


def _by_slot(cell: Crystal, elements: NDArray[np.int16]) -> Crystal:
    atoms = np.nonzero(elements[:, None] == cell.numbers)[1]
    return Crystal(cell.lattice, cell.numbers[atoms], cell.frac_coords[atoms])


def _name(founder: _Analysed, counts: tuple[int, ...]) -> str:
    symmetry, reduced = founder.symmetry, [count // gcd(*counts) for count in counts]
    formula = "".join(f"{chr(65 + slot)}{n if n > 1 else ''}" for slot, n in enumerate(reduced))
    letters = (symmetry.letters[number] for number in founder.elements.tolist())
    return "_".join([formula, symmetry.pearson, str(symmetry.space_group), *letters])
