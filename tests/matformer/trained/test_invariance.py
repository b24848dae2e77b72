"""The bundled model's prediction is of the crystal, not of the way it was written down."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matformer
from matformer.crystal.crystals import Crystals
from tests.matformer import samples

LIMIT = 1e-4


@pytest.fixture(scope="module")
def predict():
    model = matformer.load(device="cpu")

    def values(crystals):
        frame = model.predict_crystals(Crystals.stack(crystals), [""] * len(crystals))
        return frame.select("value", "lower", "upper").to_numpy()

    return values


@pytest.mark.parametrize("change", samples.CHANGES)
@pytest.mark.parametrize("name", ["jarvis_2021", "mp_2018"])
def test_real_crystals(shared, predict, name, change):
    crystals = samples.each(samples.sample(shared, name, 40)[1])
    rng = np.random.default_rng(1)
    moved = predict([change(c, rng) for c in crystals]) - predict(crystals)
    assert np.abs(moved).max() < LIMIT


@given(samples.crystals(), st.sampled_from(samples.CHANGES), st.integers(0, 2**32))
def test_generated_crystals(predict, made, change, seed):
    before, after = predict([made, change(made, np.random.default_rng(seed))])[:, 0]
    assert abs(after - before) < LIMIT


def test_a_real_change_moves_the_prediction(predict):
    strained = samples.ROCK_SALT._replace(lattice=samples.ROCK_SALT.lattice * [1, 1, 1.1])
    before, after = predict([samples.ROCK_SALT, strained])[:, 0]
    assert abs(after - before) > 10 * LIMIT
