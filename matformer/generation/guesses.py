"""Relaxed crystals made to look as they did before DFT, for a model that must see through that."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.generation.candidates import estimated_scales, scaled
from matformer.generation.prototypes import find_prototypes
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.learning.examples import Examples
from matformer.learning.splits import OrderingGroups, hash_split
from matformer.numerics.arrays import Floats

Guess = Literal["rebuilt", "displaced"]

MAX_ATOMS = 100  # of a cell that is rebuilt
N_REBUILT, N_DISPLACED = 5, 2  # of a training crystal, at most
DISPLACEMENTS = (0.03, 0.45)  # Å: the range of a cell's root mean square displacement
MAX_STRAIN = 0.06  # the standard deviation of each component
SHARD_SIZE = 8192

_Step = tuple[int, Crystal, bool]  # the labelled row, a cell for it, and whether to displace that


def guessed_examples(
    crystals: Crystals,
    labels: Floats,
    split: NDArray[np.str_] | None,
    settings: GraphSettings,
    *,
    seed: int = 0,
    only: Guess | None = None,
    of_split: str | None = None,
    kinship: OrderingGroups | None = None,
) -> Iterator[Callable[[], Examples]]:
    """Jobs that each make a shard of guesses, labelled as the crystals that they relax to.

    A training crystal comes as it is, rebuilt and displaced, several times. Any other comes once
    in each way, and with `only` all come once in that way, where it is possible.
    """
    relaxed = build_graphs(crystals, GraphSettings(n_neighbours=1, pattern=False))
    relaxed = kinship.on_one_side(relaxed) if kinship else relaxed
    split = hash_split(relaxed) if split is None else split
    if kinship:  # a held-out crystal counts once
        split = np.where(kinship.is_further & (split != "train"), "", split)
    generator = np.random.default_rng(seed)
    rebuilt = {} if only == "displaced" else dict(_rebuilt(crystals, split == "train", generator))
    # A displaced cell has no symmetry to fold, so the large ones get fewer copies.
    n_atoms = crystals.n_atoms
    n_displaced = N_DISPLACED * np.minimum(1, np.quantile(n_atoms, 0.3) / n_atoms)
    n_displaced = np.floor(n_displaced + generator.random(len(crystals))).astype(int)

    steps: list[_Step] = []
    for row in np.flatnonzero((split == of_split) | (of_split is None)).tolist():
        own, others = crystals[row], rebuilt.get(row, [])
        if split[row] == "train" and not only:
            steps += [(row, cell, False) for cell in (own, *others)]
            steps += [(row, cell, True) for cell in [own, *others, own][: n_displaced[row]]]
        else:
            steps += [(row, cell, False) for cell in others[:1]]
            steps += [(row, own, True)] * (only != "rebuilt")

    def make(chosen: list[_Step], shard: int) -> Examples:
        rows = np.array([row for row, _, _ in chosen])
        graphs = build_graphs(_cells(chosen, np.random.default_rng((seed, shard))), settings)
        # A guess is its crystal, for `seen_in_training` and for the split.
        hashes = {"fingerprint": relaxed.fingerprint[rows], "split_hash": relaxed.split_hash[rows]}
        return Examples(replace(graphs, **hashes), labels[rows], split[rows])

    order = generator.permutation(len(steps))
    for shard, start in enumerate(range(0, len(order), SHARD_SIZE)):
        yield partial(make, [steps[step] for step in order[start : start + SHARD_SIZE]], shard)


def _rebuilt(
    crystals: Crystals, may_lend: NDArray[np.bool_], generator: np.random.Generator
) -> Iterator[tuple[int, list[Crystal]]]:
    """Each crystal's elements on the cells of other compounds of its type, chosen at random."""
    each = ((str(row), crystals[row]) for row in range(len(crystals)))
    for prototype in find_prototypes(each, MAX_ATOMS):
        lenders = [member for member in prototype.members if may_lend[int(member.id)]]
        for member in prototype.members:
            drawn = generator.choice(len(lenders), min(len(lenders), 2 * N_REBUILT), replace=False)
            others = [lenders[i] for i in drawn if set(lenders[i].elements) != set(member.elements)]
            cells = [other.with_elements(member.elements, prototype.counts) for other in others]
            yield int(member.id), cells[:N_REBUILT]


def _cells(steps: list[_Step], generator: np.random.Generator) -> Crystals:
    """At their estimated volumes. A displacement that makes atoms overlap is left out."""
    plain = Crystals.stack(cell for _, cell, _ in steps)
    plain = scaled(plain, estimated_scales(plain))
    moved = Crystals.stack(
        displaced(plain[i], generator) if displace else plain[i]
        for i, (_, _, displace) in enumerate(steps)
    )
    if faulty := find_faults(moved):
        moved = Crystals.stack((plain if i in faulty else moved)[i] for i in range(len(steps)))
    return moved


def displaced(crystal: Crystal, generator: np.random.Generator) -> Crystal:
    strain = generator.normal(0, generator.uniform(0, MAX_STRAIN), (3, 3))
    lattice = crystal.lattice @ (np.eye(3) + (strain + strain.T) / 2)
    size = generator.uniform(*DISPLACEMENTS) / np.sqrt(3)
    shifts = generator.normal(0, size, crystal.frac_coords.shape) @ np.linalg.inv(lattice)
    return Crystal(lattice, crystal.numbers, crystal.frac_coords + shifts)
