"""Fit the generator's two tables on the Materials Project: `python -m tools.chemistry`."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow.parquet as pq
import safetensors.numpy
import scipy.sparse
import typer
from ase.data import covalent_radii
from pymatgen.core import Element

from matformer.crystal.crystals import Crystals
from matformer.crystal.elements import MAX_NUMBER
from matformer.generation.plausibility import SUBSTITUTIONS
from matformer.generation.prototypes import Prototype, find_prototypes
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from matformer.graph.volumes import VOLUME_WEIGHTS, atom_terms
from matformer.numerics.arrays import Floats

N = MAX_NUMBER + 1
RIDGE = 0.3  # pulls an element's weights towards those that all share
LEAST_CHANCE = 3e-4


def element_traits() -> Floats:
    """(N, 4), each of about unit spread: electronegativity, its square, size, and size's square."""
    known = (Element.from_Z(number).data.get("X") for number in range(1, N))
    electronegativity = np.array([0.0, *(x - 2 if x else 0.0 for x in known)])
    size = 2 * (covalent_radii[:N] - 1.4)
    return np.stack([electronegativity, electronegativity**2, size, size**2], axis=1)


def fit_substitutions(prototypes: list[Prototype]) -> Floats:
    """From the pairs of crystals of one type that differ in one slot."""
    pairs, n_with = np.zeros((N, N)), np.zeros(N)
    for prototype in prototypes:
        fillers = defaultdict(set)
        for member in prototype.members:
            for slot, element in enumerate(member.elements):
                fillers[member.elements[:slot], member.elements[slot + 1 :]].add(element)
        for elements in map(list, fillers.values()):
            pairs[np.ix_(elements, elements)] += 1
            n_with[elements] += 1
    np.fill_diagonal(pairs, 0)
    direct = pairs / (n_with[:, None] + 10)
    # Two steps reach the pairs that nobody has tried, and a group's elements are alike.
    indirect = direct / (direct.sum(axis=1, keepdims=True) + 1e-9) @ direct
    groups = np.array([0, *(Element.from_Z(number).group for number in range(1, N))])
    chances = (
        0.85 * direct + 0.15 * indirect + LEAST_CHANCE * (1 + 20 * (groups == groups[:, None]))
    )
    np.fill_diagonal(chances, 1)
    return np.log(chances)


def fit_volumes(prototypes: list[Prototype], traits: Floats) -> Floats:
    """Each crystal's volume, from its elements on a random member's cell; perhaps its own."""
    generator, cells, volumes = np.random.default_rng(0), [], []
    for prototype in prototypes:
        for member in prototype.members:
            lender = prototype.members[generator.integers(len(prototype.members))]
            cells.append(lender.with_elements(member.elements, prototype.counts))
            volumes.append(abs(np.linalg.det(member.cell.lattice)) / sum(prototype.counts))
    crystals, targets = Crystals.stack(cells), np.log(volumes)
    graphs = build_graphs(crystals, GraphSettings())
    terms = graphs.shares[:, None] * atom_terms(graphs, crystals.volume_per_atom, traits)
    width = terms.shape[1]
    # The weights of element 0 are those that all share.
    columns = np.concatenate([graphs.numbers, 0 * graphs.numbers])[:, None] * width + range(width)
    rows = np.repeat(np.tile(graphs.crystal_of_node, 2), width)
    values = np.tile(terms.ravel(), 2)
    design = scipy.sparse.csr_array((values, (rows, columns.ravel())), (len(targets), N * width))
    ridge = np.diag(np.repeat([1e-6] + [RIDGE] * MAX_NUMBER, width))
    trust = np.ones(len(targets))
    for _ in range(8):  # reweighted towards absolute errors, which gases cannot dominate
        weighted = design.T.multiply(trust).tocsr()
        weights = np.linalg.solve((weighted @ design).toarray() + ridge, weighted @ targets)
        trust = 0.03 / np.maximum(np.abs(design @ weights - targets), 0.01)
    by_element = weights.reshape(N, width)
    return by_element + by_element[0]


def fit(
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
) -> None:
    table = pq.read_table(data / "mp_2018.parquet", filters=[("split", "=", "train")])
    crystals = Crystals.from_arrow(table)
    each = ((id, crystals[row]) for row, id in enumerate(table["id"].to_pylist()))
    prototypes = find_prototypes(each, max_atoms=60)
    chances = {"log_chance": fit_substitutions(prototypes).astype(np.float16)}
    safetensors.numpy.save_file(chances, SUBSTITUTIONS)
    traits = element_traits()
    weights = fit_volumes(prototypes, traits)
    safetensors.numpy.save_file({"traits": traits, "weights": weights}, VOLUME_WEIGHTS)


if __name__ == "__main__":
    typer.run(fit)
