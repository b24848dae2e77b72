import pytest

from flows.stages.force_fields import ForceFieldChoice
from tools.reference import crystals_of, read_set


@pytest.fixture(scope="session")
def sevennet():
    return ForceFieldChoice("sevennet-0", "cpu").open()


@pytest.fixture(scope="session")
def nrel(shared):
    return read_set(shared / "data", "nrel_guesses", "val")


@pytest.fixture(scope="session")
def guesses(nrel):
    small = nrel.filter(nrel["initial_numbers"].list.len().is_between(3, 12))
    return crystals_of(small.sample(12, seed=0), "initial_")
