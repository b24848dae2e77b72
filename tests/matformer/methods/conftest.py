import pytest

from flows.stages.force_fields import choose_force_field
from matformer.choices import AUTO
from matformer.crystal.crystals import Crystal, crystal_from_structure
from matformer.methods import Context
from matformer.relaxation.batches import run_batched
from matformer.relaxation.calibration import energy_calibration


@pytest.fixture(scope="session")
def run():
    """A check's values of one crystal, or what a refiner measures, by the default force field."""
    force_field = choose_force_field(AUTO, "cpu").open()

    def measured(method, atoms, hull=None):
        crystal = atoms if isinstance(atoms, Crystal) else crystal_from_structure(atoms)
        [found] = run_batched([method.measure(crystal, force_field)], force_field)
        context = Context(force_field.name, hull, calibration=energy_calibration(force_field.name))
        return method.derive(crystal, found, context) if hasattr(method, "derive") else found

    return measured
