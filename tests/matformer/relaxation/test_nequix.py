"""Our Nequix against what its makers' code answered; see `tools/nequix_reference.py`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from matformer.methods import cell_in
from matformer.relaxation.force_field import Cell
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
