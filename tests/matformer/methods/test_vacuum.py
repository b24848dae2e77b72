import numpy as np
import pytest
from ase.build import bulk, fcc111, graphene, mx2

from matformer.crystal.crystals import crystal_from_structure
from matformer.crystal.vacuum import laid_flat, shape_in_vacuum
from matformer.methods import Context, NoResult
from matformer.methods.checks.elasticity import Elasticity
from matformer.methods.checks.phonons import Phonons
from matformer.methods.checks.voltage import Voltage
from tests.matformer.methods.samples import (
    periodic,
    prussian_blue,
    sheet,
    tilted_sheet,
    water,
    wire,
)
from tests.own_samples import layered


@pytest.mark.parametrize(
    ("atoms", "shape"),
    [
        (sheet(), "sheet"),
        (sheet(vacuum=3.5), "sheet"),
        (tilted_sheet(), "sheet"),
        (periodic(fcc111("Cu", (1, 1, 4), vacuum=5)), "sheet"),
        (wire(), "wire"),
        (water(), "molecule"),
        (periodic(graphene(vacuum=2.1)), None),  # graphite, as wide as PBE makes it
        (periodic(mx2(vacuum=2.2)), None),
        (bulk("Cs", "bcc", 6.2), None),
        (bulk("Ne", "fcc", 4.6), None),
        (prussian_blue("Fe", "Fe", 0), None),
    ],
)
def test_vacuum_is_told_from_the_gaps_of_a_bulk_crystal(atoms, shape):
    assert shape_in_vacuum(crystal_from_structure(atoms)) == shape


def test_a_tilted_sheet_is_laid_into_the_plane():
    flat, height = laid_flat(crystal_from_structure(tilted_sheet()))
    assert height == pytest.approx(sheet().cell[2, 2])
    heights = np.sort((flat.frac_coords @ flat.lattice)[:, 2] % height)
    assert np.diff(heights) == pytest.approx([1.595, 1.595])


def test_a_sheet_has_the_same_constants_in_any_cell_and_no_moduli(run):
    usual, *others = (run(Elasticity(), each) for each in (sheet(), sheet(12), tilted_sheet()))
    tensor = usual["in_plane_tensor"]
    assert [tensor[0, 0], tensor[0, 1]] == pytest.approx([135, 33], abs=25)  # N/m, by PBE
    assert tensor[2, 2] == pytest.approx((tensor[0, 0] - tensor[0, 1]) / 2, abs=1)
    for each in others:
        assert each["in_plane_tensor"] == pytest.approx(tensor, abs=1.5)
    assert usual["elastically_stable"] and "elastic_bulk_modulus" not in usual
    assert f"C11 {tensor[0, 0]:.0f}" in usual["elasticity_message"]


def test_a_sheet_that_a_shear_would_lower_is_unstable():
    measured = {"in_plane_tensor": np.diag([90, 90, -4]), "lattice": []}
    assert Elasticity().derive(None, measured, Context(""))["elastically_stable"] is False


@pytest.mark.parametrize(
    ("check", "atoms", "why"),
    [
        (Elasticity(), wire(), "a wire in vacuum"),
        (Elasticity(), water(), "a molecule in vacuum"),
        (Phonons(), water(), "a molecule in vacuum"),
        (Voltage("Li"), sheet(), "a sheet in vacuum"),
    ],
)
def test_what_vacuum_makes_meaningless_is_not_given(run, check, atoms, why):
    with pytest.raises(NoResult, match=why):
        run(check, atoms)


def test_a_sheet_gives_up_its_ions_but_has_no_volume(run):
    atoms = layered()
    atoms.positions[2, 2] -= atoms.cell[2, 2]
    atoms.cell[2, 2] = 18
    found = run(Voltage("Li"), atoms)
    assert found["charged_formula"] == "TiS2" and 0.5 < found["voltage"] < 2.5
    assert found["charging_volume_change"] is None and "vacuum" in found["voltage_message"]


def test_a_wires_free_turn_is_no_soft_mode(run):
    found = run(Phonons(), wire())
    assert found["dynamically_stable"], found["min_frequency"]
    assert found["max_frequency"] == pytest.approx(7.5, abs=1.5)
