"""What is claimed of the models on the scale mp-gga, measured on the weights that ship."""

import numpy as np
import pytest

import matformer
from benchmarks.guesses import within_formula
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL
from matformer.trained.metrics import measure
from tools.calibrating import scores_of
from tools.reference import ENERGY, crystals_of, read_set

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("name", "limit"), [("wbm_2022", 0.035), ("alexandria_2022", 0.016)])
def test_hypothetical_crystals_are_predicted_as_well_as_promised(shared, name, limit):
    model, rows = matformer.load(GGA_MODEL), read_set(shared / "data", name, "test")
    found = measure(model.card, scores_of(model, crystals_of(rows)), rows[ENERGY].to_numpy())
    assert found.mae < limit
    assert 0.87 <= found.coverage <= 0.93


def test_good_guesses_are_told_from_bad_ones_of_the_same_formula(shared):
    rows = read_set(shared / "data", "nrel_guesses", "val")
    scores = scores_of(matformer.load(GGA_UNRELAXED_MODEL), crystals_of(rows, "initial_"))
    assert np.mean(within_formula(rows, scores["estimate"].to_numpy())) < 0.085
