"""Our Nequix against what its makers' code answered; see `tools/nequix_reference.py`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from matformer.generation.prototypes import aflow_crystals
from matformer.methods import cell_in
from matformer.relaxation.force_field import Cell
from matformer.relaxation.nequip.bonds import distinct_bonds, find_bonds
from matformer.relaxation.nequip.convolution import (
    Edges,
    FusedConvolution,
    convolve,
    place_on_knots,
)
from matformer.relaxation.nequip.nequix import read_nequix
from matformer.relaxation.nequip.network import NequIP
from matformer.relaxation.symmetries import Symmetries, primitive_with_symmetries

MAKERS = json.loads(Path(__file__).with_name("nequix.json").read_text())


@pytest.fixture(scope="module")
def weights(shared):
    return read_nequix((shared / "weights/nequix-oam-1.nqx").read_bytes())


def as_given(crystal):
    return Cell(crystal, Symmetries.none(len(crystal.numbers)))


@pytest.mark.parametrize(
    ("device", "fused"),
    [("cpu", True), ("cpu", False), pytest.param("cuda", False, marks=pytest.mark.gpu)],
)
def test_energies_forces_and_stresses_are_the_makers(weights, device, fused):
    cells = [as_given(cell_in(each)) for each in MAKERS]
    ours = NequIP("nequix-oam", weights, torch.device(device), fused=fused).respond(cells)
    for cell, answer, theirs in zip(cells, ours, MAKERS, strict=True):
        assert answer.energy == pytest.approx(theirs["energy"], abs=2e-4)
        assert answer.forces.ravel() == pytest.approx(theirs["forces"], abs=2e-3)
        stress = answer.virial / np.linalg.det(cell.crystal.lattice)
        assert stress.ravel() == pytest.approx(theirs["stress"], abs=2e-4)


def test_folding_by_rotations_and_mirrors_changes_nothing(weights):
    nequix = NequIP("nequix-oam", weights, torch.device("cpu"))
    cells = [Cell(*primitive_with_symmetries(cell_in(each))) for each in MAKERS[:3]]
    assert [len(set(cell.symmetries.orbits.origins)) for cell in cells] == [2, 2, 1]
    plain = nequix.respond([as_given(cell.crystal) for cell in cells])
    for (_, symmetries), folded, whole in zip(cells, nequix.respond(cells), plain, strict=True):
        assert folded.energy == pytest.approx(whole.energy, abs=1e-4)
        assert symmetries.vectors(folded.forces) == pytest.approx(whole.forces, abs=1e-4)
        assert symmetries.tensor(folded.virial) == pytest.approx(whole.virial, abs=1e-3)


@pytest.fixture(scope="module")
def symmetric():
    """Of every crystal system, with sites of every order."""
    small = [crystal for _, crystal in aflow_crystals() if len(crystal.numbers) <= 8]
    return [Cell(*primitive_with_symmetries(crystal)) for crystal in small[::4]]


@pytest.mark.parametrize("mirrors", [False, True])
def test_distinct_bonds_stand_for_all(symmetric, mirrors):
    every = find_bonds(symmetric, 6.0, mirrors=mirrors)
    few, counts, _ = distinct_bonds(symmetric, 6.0, mirrors=mirrors)
    assert len(counts) < len(every.senders) / 2
    for power in (0, 3):
        ours, theirs = (np.linalg.norm(each.vectors, axis=1) ** power for each in (few, every))
        sums = np.add.reduceat(counts * ours, few.offsets[:-1])
        assert sums == pytest.approx(np.add.reduceat(theirs, every.offsets[:-1]))


def test_no_answer_depends_on_its_batch_or_on_the_bonds_left_out(weights, symmetric):
    nequix = NequIP("nequix-oam", weights, torch.device("cpu"))
    cells = [cell for cell in symmetric if set(cell.crystal.numbers) <= nequix.numbers]
    whole = nequix.respond([as_given(cell.crystal) for cell in cells])
    for cell, folded, plain in zip(cells, nequix.respond(cells), whole, strict=True):
        assert all(map(np.array_equal, folded, nequix.respond([cell])[0]))
        assert folded.energy == pytest.approx(plain.energy, abs=1e-4, rel=1e-5)
        forces, virial = (
            cell.symmetries.vectors(folded.forces),
            cell.symmetries.tensor(folded.virial),
        )
        assert forces == pytest.approx(plain.forces, abs=1e-3, rel=1e-4)
        assert virial == pytest.approx(plain.virial, abs=5e-3, rel=1e-4)


def test_one_fused_convolution_runs_under_autograd(weights):
    layer, draw = weights.layers[1], torch.Generator().manual_seed(0)
    x = [torch.randn(2, 2 * n + 1, len(w), generator=draw) for n, w in enumerate(layer.before)]
    distance = (2 + 3 * torch.rand(9, generator=draw)).requires_grad_()
    ends, y = (torch.tensor([0, 4, 9]), torch.arange(9) % 2), torch.randn(9, 16, generator=draw)
    edges = Edges(*ends, *place_on_knots(distance, weights.cutoff), distance, y)
    sums = [
        sum(part.square().sum() for part in out)
        for out in (FusedConvolution(layer)(x, edges), convolve(layer, x, edges))
    ]
    torch.testing.assert_close(*(torch.autograd.grad(s, distance) for s in sums), rtol=1e-3, atol=0)
