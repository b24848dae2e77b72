"""Finding copies among crystals, where each need only look at those of an alike signature."""

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.lattice import invert, multiply
from matformer.crystal.neighbours import make_grid
from matformer.crystal.primitive import primitive_lattice
from matformer.identity.cells import add_row, find_alike, make_cells
from matformer.identity.signatures import N_FINE_FEATURES, Features, are_alike, write_fine_features
from matformer.identity.superposition import Numbers, lies_on
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

MAX_TRIES = 3  # superpositions; with more alike crystals, the fine features choose among them first


@kernel
def sort_keys(features: Features) -> Floats:
    """Those of alike rows differ by at most 1. Volume alone is the same across many libraries."""
    return (features[:, 0].astype(np.float64) + features[:, 1]) / 2


@kernel
def find_suspects(compositions: Ints, features: Features, is_reference: NDArray[np.bool_]) -> Ints:
    """The run of each row that has an alike row, else -1. Alike rows are always in one run.

    The rows are sorted by composition and sort key. Two rows of the reference are not compared.
    """
    keys, runs = sort_keys(features), np.full(len(features), -1)
    library, everything = make_cells(len(keys)), make_cells(len(keys))
    for a in range(len(keys)):
        add_row(everything, compositions, features, a)
        if not is_reference[a]:
            add_row(library, compositions, features, a)
    run, first_alike = 0, np.empty(1, np.int64)
    for a in range(len(keys)):
        if a and (compositions[a] != compositions[a - 1] or keys[a] - keys[a - 1] > 1):
            run = a
        others = library if is_reference[a] else everything
        if find_alike(others, compositions, features, a, first_alike):
            runs[a] = run
    return runs


@kernel
def find_leaders(
    runs: Ints,
    features: Features,
    lattices: Floats,
    numbers: Numbers,
    frac_coords: Floats,
    offsets: Ints,
) -> Ints:
    """For each row, sorted by run and sort key, the first row that is the same crystal.

    A row is compared with leaders only, so many copies cost no more each than two, and a series of
    slightly different crystals cannot chain into one.
    """
    leaders, leader_of = make_cells(len(runs)), np.arange(len(runs))
    cells, volumes = np.empty_like(lattices), np.empty(len(runs))  # primitive
    sites = np.empty_like(frac_coords)  # in the primitive cell
    fine = np.empty((len(runs), N_FINE_FEATURES), np.float32)
    has_fine = np.zeros(len(runs), np.bool_)
    alike = np.empty(len(runs), np.int64)
    for a in range(len(runs)):
        own = slice(offsets[a], offsets[a + 1])
        grid = make_grid(lattices[a], frac_coords[own])
        cell, _ = primitive_lattice(grid, numbers[own])
        inverse, volumes[a] = invert(cell)
        _copy(cell, cells[a])
        _copy(multiply(grid.positions, inverse), sites[own])
        n_alike = find_alike(leaders, runs, features, a, alike)
        if n_alike > MAX_TRIES:
            for slot in range(n_alike + 1):
                b = alike[slot] if slot < n_alike else a
                if not has_fine[b]:
                    other = slice(offsets[b], offsets[b + 1])
                    write_fine_features(lattices[b], frac_coords[other], numbers[other], fine[b])
                    has_fine[b] = True
            n_alike = _select_alike(fine, a, alike[:n_alike], alike)
        for b in alike[:n_alike]:
            other = slice(offsets[b], offsets[b + 1])
            if volumes[a] < 1.5 * volumes[b]:
                same = lies_on(cells[b], sites[other], numbers[other], grid, cell, numbers[own])
            else:
                onto = make_grid(lattices[b], frac_coords[other])
                same = lies_on(cell, sites[own], numbers[own], onto, cells[b], numbers[other])
            if same:
                leader_of[a] = b
                break
        if leader_of[a] == a:
            add_row(leaders, runs, features, a)
    return leader_of


@kernel
def _select_alike(features: Features, a: int, rows: Ints, selected: Ints) -> int:
    """Write the `rows` that are alike to row `a`, and return how many."""
    count = 0
    for b in rows:
        selected[count] = b
        count += are_alike(features, a, b)
    return count


@kernel
def _copy(vectors: Floats, target: Floats) -> None:
    """Assigning to a slice would take seconds longer to compile."""
    for i in range(len(vectors)):
        for k in range(3):
            target[i, k] = vectors[i, k]
