import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from hypothesis import given, settings
from hypothesis import strategies as st

from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.errors import MatformerError
from matformer.generation.guesses import displaced
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.calculators import CalculatorForceField
from matformer.relaxation.descent import Termination
from matformer.relaxation.force_field import SinglePoint
from tools.reference import crystals_of

EMT_FIELD = CalculatorForceField("emt", EMT)


def stacked(*structures):
    return Crystals.stack(map(crystal_from_structure, structures))


def as_atoms(crystal):
    lattice, numbers, places = crystal
    return Atoms(numbers, cell=lattice, scaled_positions=places, pbc=True, calculator=EMT())


class Uniform:
    """An energy that depends on the volume alone."""

    name, numbers = "uniform", None

    def __init__(self, slope):
        self.slope = slope

    def respond(self, cells):
        sizes = [(len(c.numbers), np.log(abs(np.linalg.det(c.lattice)))) for c, _ in cells]
        return [
            SinglePoint(n * self.slope * v, np.zeros((n, 3)), n * self.slope * np.eye(3))
            for n, v in sizes
        ]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.7, 1.5))
def test_a_rough_guess_ends_at_a_minimum_that_ase_cannot_lower(seed, scale):
    alloy = bulk("Cu", cubic=True)
    alloy.symbols[0] = "Au"
    rough = displaced(crystal_from_structure(alloy), np.random.default_rng(seed))
    [done] = relax_crystals(
        Crystals.stack([rough._replace(lattice=scale * rough.lattice)]), EMT_FIELD
    )
    atoms = as_atoms(done.crystal)
    assert (
        done.ending == Termination.CONVERGED
        and np.linalg.norm(atoms.get_forces(), axis=1).max() < 0.03
    )
    assert done.energy == pytest.approx(atoms.get_potential_energy() / 4)
    BFGS(FrechetCellFilter(atoms), logfile=None).run(0.01, 100)
    assert done.energy - atoms.get_potential_energy() / 4 < 0.005


def test_a_supercell_is_relaxed_as_its_primitive_cell(sevennet):
    small, large = relax_crystals(
        stacked(*(bulk("NaCl", "rocksalt", 5.2) * n for n in (1, 3))), sevennet
    )
    assert len(large.crystal.numbers) == 2 and large.energy == pytest.approx(small.energy, abs=1e-4)
    assert np.cbrt(4 * abs(np.linalg.det(large.crystal.lattice))) == pytest.approx(5.68, abs=0.08)


def test_a_result_does_not_depend_on_the_batch(sevennet, guesses):
    together, alone = (relax_crystals(guesses, sevennet, batch_atoms=n) for n in (400, 1))
    assert [r.energy for r in together] == pytest.approx([r.energy for r in alone], abs=2e-3)
    assert {r.ending for r in together} == {Termination.CONVERGED}


def test_what_cannot_reach_its_ceiling_is_cut_short_and_nothing_else(sevennet, guesses):
    rough = Crystals.stack(displaced(guesses[c], np.random.default_rng(c)) for c in range(4))
    whole = relax_crystals(rough, sevennet)
    lowest = np.array([r.energy for r in whole])
    hopeless, hopeful = (relax_crystals(rough, sevennet, lowest + gap) for gap in (-0.5, 0.2))
    assert {r.ending for r in hopeless} == {Termination.TOO_HIGH}
    assert sum(r.n_steps for r in hopeless) < 0.6 * sum(r.n_steps for r in whole)
    assert [r.ending for r in hopeful] == [r.ending for r in whole]


def test_a_stranded_guess_is_tried_again(sevennet, nrel):
    rows = nrel.filter(nrel["initial_numbers"].list.len() <= 6, formula="NaBi")
    guesses = crystals_of(rows, "initial_")
    first = np.array([r.energy for r in relax_crystals(guesses, sevennet)])
    stranded = np.flatnonzero(first > first.min() + 0.6)[:4]
    expected = np.full(len(stranded), first.min() + 0.3)
    again = [r.energy for r in relax_crystals(guesses.take(stranded), sevennet, None, expected)]
    assert len(stranded) and np.mean(first[stranded] - again) > 0.3


@pytest.mark.parametrize(
    ("slope", "ending"),
    [(1, Termination.COLLAPSED), (-1, Termination.EXPLODED), (np.nan, Termination.FAILED)],
)
def test_a_broken_relaxation_keeps_the_guess_and_has_no_energy(slope, ending):
    given = stacked(bulk("Cu"))
    [done] = relax_crystals(given, Uniform(slope))
    assert done.ending == ending and np.isnan(done.energy)
    assert np.array_equal(done.crystal.lattice, given.lattice[0])


def test_too_few_steps_leave_the_lowest_cell_so_far(sevennet, guesses, monkeypatch):
    rough = Crystals.stack([displaced(guesses[0], np.random.default_rng(0))])
    [whole] = relax_crystals(rough, sevennet)
    monkeypatch.setattr("matformer.relaxation.descent.MAX_STEPS", 5)
    [cut] = relax_crystals(rough, sevennet)
    assert cut.ending == Termination.UNCONVERGED and whole.energy < cut.energy < 0


def test_a_lacking_element_stops_nothing(sevennet):
    crystals = stacked(bulk("Am", "fcc", 4.9), bulk("Cu"))
    for force_field, ending in (
        (sevennet, Termination.UNKNOWN_ELEMENT),
        (EMT_FIELD, Termination.FAILED),
    ):
        lacking, fine = relax_crystals(crystals, force_field)
        assert (lacking.ending, fine.ending) == (
            ending,
            Termination.CONVERGED,
        ) and "Am" in lacking.message


def test_a_calculator_with_no_stress_is_refused():
    with pytest.raises(MatformerError, match="gives no energy or forces or stress"):
        CalculatorForceField("nothing", object)
