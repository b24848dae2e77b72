"""Our SevenNet against its makers' own calculator."""

import numpy as np
import pytest
import torch
from ase import Atoms

from matformer.generation.guesses import displaced
from matformer.relaxation.catalogue import SEVENNETS
from matformer.relaxation.force_field import Cell
from matformer.relaxation.nequip.network import NequIP
from matformer.relaxation.nequip.sevennet import read_sevennet
from matformer.relaxation.symmetries import Symmetries, primitive_with_symmetries


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("name", SEVENNETS)
@pytest.mark.slow
def test_energies_forces_and_stresses_are_the_makers(name, device, guesses):
    from sevenn.calculator import SevenNetCalculator

    shaken = displaced(guesses[0], np.random.default_rng(0))
    cells = [Cell(*primitive_with_symmetries(guesses[c])) for c in range(6)]
    cells.append(Cell(shaken, Symmetries.none(len(shaken.numbers))))
    assert any(len(set(cell.symmetries.origins[0])) < len(cell.crystal.numbers) for cell in cells)
    weights, theirs = (
        read_sevennet(SEVENNETS[name]),
        SevenNetCalculator(SEVENNETS[name], device="cpu"),
    )
    ways = (True, False) if device == "cpu" else (False,)  # unfused is what a GPU runs
    ours = [NequIP(name, weights, torch.device(device), fused=f).respond(cells) for f in ways]
    for ((lattice, numbers, places), symmetries), *answers in zip(cells, *ours, strict=True):
        atoms = Atoms(numbers, cell=lattice, scaled_positions=places, pbc=True, calculator=theirs)
        virial = atoms.get_stress(voigt=False) * atoms.get_volume()
        for answer in answers:
            assert answer.energy == pytest.approx(atoms.get_potential_energy(), abs=2e-4)
            assert np.abs(symmetries.vectors(answer.forces - atoms.get_forces())).max() < 5e-3
            assert np.abs(symmetries.tensor(answer.virial - virial)).max() < 2e-2


def test_lone_atoms_feel_nothing(sevennet, guesses):
    far_apart = guesses[0]._replace(lattice=30 * guesses[0].lattice)
    [answer] = sevennet.respond([Cell(far_apart, Symmetries.none(len(far_apart.numbers)))])
    assert np.isfinite(answer.energy) and not answer.forces.any() and not answer.virial.any()
