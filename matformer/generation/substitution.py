"""The proposer that puts other elements on the sites of given crystals."""

import logging
import math
import re
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from functools import partial
from itertools import combinations, count, product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.elements import MAX_NUMBER, NUMBERS, SYMBOLS
from matformer.crystal.supercells import hermite_forms, repeated
from matformer.errors import MatformerError
from matformer.generation.candidates import estimated_scales, scaled
from matformer.generation.element_groups import parse_elements
from matformer.generation.plausibility import substitution_chances
from matformer.generation.proposer import BATCH_SIZE, MAX_CANDIDATES, Job, digest_of, library_table
from matformer.generation.symmetry import (
    find_symmetry,
    operations_of,
    site_permutations,
    space_group_of,
)
from matformer.identity import Shard, find_copies, signatures_of
from matformer.numerics.arrays import Ints

log = logging.getLogger(__name__)

MAX_ARRANGEMENTS = 100_000  # of a share, before the equivalent ones are dropped
MAX_DENOMINATOR = 32
_ROUNDING = Fraction(1, 2000)  # of a share with three decimals, as 0.031 is for 1/32
_EXAMPLE = "Write it as Ti=Zr,Hf or Sr=alkaline-earth, or for a share of the sites Sr=Ba:1/4."


class Replacement(NamedTuple):
    old: int
    new: list[int]
    share: Fraction
    asked_share: Fraction | None = None  # if `share` is only near it


def parse_replacements(texts: Sequence[str], excluded: Collection[int] = ()) -> list[Replacement]:
    found: dict[int, Replacement] = {}
    for text in texts:
        symbol, _, rest = (part.strip() for part in text.partition("="))
        names, has_share, number = rest.partition(":")
        if symbol not in NUMBERS or not names:
            raise MatformerError(f"'{text}' does not replace an element. {_EXAMPLE}")
        asked = _share(number, text) if has_share else Fraction(1)
        share = asked.limit_denominator(MAX_DENOMINATOR)
        if (old := NUMBERS[symbol]) in found:
            raise MatformerError(f"{symbol} is replaced twice. List all that replace it at once.")
        new = [z for z in parse_elements([names]) if z not in excluded and (share == 1 or z != old)]
        if not new:
            raise MatformerError(f"'{text}' leaves no element to put there. Exclude fewer.")
        found[old] = Replacement(old, new, share, None if share == asked else asked)
    if not found:
        raise MatformerError(f"Say what to replace, with --replace. {_EXAMPLE}")
    return list(found.values())


def _share(number: str, text: str) -> Fraction:
    """From `1/4`, `0.25` or `25%`. One so near 0 or 1 that no supercell holds it is refused."""
    written = re.fullmatch(r"(\d{1,9}/[1-9]\d{0,8}|\d{0,9}\.?\d{1,20}|\d\.) ?(%?)", number.strip())
    share = Fraction(written[1]) / (100 if written[2] else 1) if written else Fraction(0)
    least = Fraction(1, MAX_DENOMINATOR)
    if share != 1 and not least - _ROUNDING <= share <= 1 - least + _ROUNDING:
        raise MatformerError(
            f"In '{text}', the share must be from {least} to {1 - least}, or 1. {_EXAMPLE}"
        )
    return share


class _Frame(NamedTuple):
    id: str  # of the given crystal
    cell: Crystal  # with its own elements
    sites: np.ndarray  # for each atom, the replacement that acts on it, or -1


class Substitutions:
    """Every combination on every crystal, the likeliest first."""

    def __init__(
        self,
        crystals: Sequence[tuple[str, Crystal]],
        replacements: Sequence[Replacement],
        excluded: Collection[int] = (),
        limit: int | None = None,
    ) -> None:
        for old, _, share, asked in replacements:
            if asked:
                log.warning(
                    "The share %g of %s is rounded to %s (%.4f), which a small supercell holds.",
                    *(asked, SYMBOLS[old], share, share),
                )
        usable = _usable(crystals, replacements, excluded)
        self._frames = [frame for each in usable for frame in _frames(*each, replacements)]
        self._options = [np.array(each.new) for each in replacements]
        self.n_possible = len(self._frames) * math.prod(map(len, self._options))
        self.n_candidates = min(self.n_possible, limit or self.n_possible)
        if max(self.n_candidates, self.n_possible // len(self._frames)) > MAX_CANDIDATES:
            raise MatformerError(f"That makes {self.n_possible:,} candidates. Replace with fewer.")
        self._chances = np.ones(())
        for each in replacements:
            self._chances = np.multiply.outer(
                self._chances, substitution_chances()[each.old, each.new]
            )

    def jobs(self) -> Iterator[Job]:
        order = np.argsort(-self._chances.ravel(), kind="stable")
        for start in range(0, self.n_candidates, BATCH_SIZE):
            rows = np.arange(start, min(start + BATCH_SIZE, self.n_candidates))
            yield partial(self._build, order[rows // len(self._frames)], rows % len(self._frames))

    def _build(self, choices: np.ndarray, frame_numbers: np.ndarray) -> pa.Table:
        places = np.unravel_index(choices, self._chances.shape)
        elements = np.stack([each[at] for each, at in zip(self._options, places, strict=True)], 1)
        frames = [self._frames[n] for n in frame_numbers]
        cells = [
            frame.cell._replace(
                numbers=np.where(frame.sites < 0, frame.cell.numbers, new[frame.sites])
            )
            for frame, new in zip(frames, elements, strict=True)
        ]
        is_given = [(c.numbers == f.cell.numbers).all() for c, f in zip(cells, frames, strict=True)]
        crystals = Crystals.stack(cells)
        return library_table(
            scaled(crystals, np.where(is_given, 1, estimated_scales(crystals))),
            [
                digest_of(c, f"{f.id}{c.numbers.tolist()}")
                for c, f in zip(cells, frames, strict=True)
            ],
            [frame.id for frame in frames],
            [space_group_of(cell) for cell in cells],
            [frame.id for frame in frames],
            self._chances.ravel()[choices],
        )


def _usable(
    crystals: Sequence[tuple[str, Crystal]],
    replacements: Sequence[Replacement],
    excluded: Collection[int],
) -> list[tuple[str, Crystal]]:
    usable, faults = [], []
    for id, crystal in crystals:
        own = set(crystal.numbers.tolist())
        kept = own - {each.old for each in replacements if each.share == 1}
        if lacking := [SYMBOLS[each.old] for each in replacements if each.old not in own]:
            has = ", ".join(SYMBOLS[z] for z in sorted(own))
            faults.append(f"{id} has no {' or '.join(lacking)} to replace; it has {has}.")
        elif banned := [SYMBOLS[z] for z in kept if z in excluded]:
            faults.append(f"{id} would keep its {', '.join(banned)}, which is excluded.")
        else:
            usable.append((id, crystal))
    if not usable:
        raise MatformerError(f"{faults[0]} Change --replace.")
    if faults:
        log.warning("Skipped %s of the crystals. %s", f"{len(faults):,}", faults[0])
    return usable


def _frames(id: str, crystal: Crystal, replacements: Sequence[Replacement]) -> list[_Frame]:
    """The cell as it is; or, for a share, each distinct ordering in the smallest cells that fit."""

    def frame(cell: Crystal, chosen: Sequence[Sequence[int]]) -> _Frame:
        sites = np.full(len(cell.numbers), -1)
        for n, atoms in enumerate(chosen):
            sites[list(atoms)] = n
        return _Frame(id, cell, sites)

    if all(each.share == 1 for each in replacements):
        return [
            frame(
                crystal, [np.flatnonzero(crystal.numbers == r.old).tolist() for r in replacements]
            )
        ]
    crystal = found.cell if (found := find_symmetry(crystal)) else crystal
    n_sites = [int((crystal.numbers == each.old).sum()) for each in replacements]
    wanted = [n * each.share for n, each in zip(n_sites, replacements, strict=True)]
    size = next(n for n in count(1) if all((n * each).denominator == 1 for each in wanted))
    n_ways = math.prod(
        math.comb(size * n, int(size * k)) for n, k in zip(n_sites, wanted, strict=True)
    )
    if (
        n_ways > MAX_ARRANGEMENTS
        or (n_ways := n_ways * len(hermite_forms(size))) > MAX_ARRANGEMENTS
    ):
        raise MatformerError(
            f"That share has over {MAX_ARRANGEMENTS:,} arrangements in {id}. Give a simpler one."
        )
    frames = []
    for cell in (repeated(crystal, form) for form in _distinct_forms(crystal, size)):
        counts = {each.old: int(size * k) for each, k in zip(replacements, wanted, strict=True)}
        frames += [frame(cell, chosen) for chosen in _distinct_choices(cell, counts)]
    marked = Crystals.stack(
        f.cell._replace(numbers=np.where(f.sites < 0, f.cell.numbers, MAX_NUMBER - f.sites))
        for f in frames
    )
    copies = find_copies([Shard(len(marked), partial(signatures_of, marked), lambda: marked)])
    return [frames[n] for n in np.setdiff1d(np.arange(len(frames)), copies["row"].to_numpy())]


def _distinct_forms(crystal: Crystal, size: int) -> Iterator[Ints]:
    """The first of each set of superlattices that the crystal's rotations turn into each other."""
    forms, turns = hermite_forms(size), np.unique(operations_of(crystal)[0], axis=0)
    while len(forms):
        yield forms[0]
        ratios = np.tensordot(forms, np.linalg.inv(forms[0] @ turns), (2, 1))  # form, 3, turn, 3
        is_same = (np.abs(ratios - ratios.round()) < 1e-6).all(axis=(1, 3)).any(axis=1)
        forms = forms[~is_same]


def _distinct_choices(cell: Crystal, counts: dict[int, int]) -> Iterator[Sequence[Sequence[int]]]:
    """The first of each set of equivalent ways to choose so many atoms of each element."""
    atoms = [np.flatnonzero(cell.numbers == element).tolist() for element in counts]
    shared = [k for k, n in enumerate(counts.values()) if n < len(atoms[k])]
    sites = np.sort(np.concatenate([atoms[k] for k in shared]))
    images, seen = site_permutations(cell, sites)[0], set[bytes]()
    for chosen in product(*map(combinations, atoms, counts.values())):
        places = np.sort(np.searchsorted(sites, [atom for k in shared for atom in chosen[k]]))
        if places.tobytes() not in seen:
            seen.update(each.tobytes() for each in np.sort(images[:, places], axis=1))
            yield chosen
