import numpy as np
import polars as pl
import pytest
from scipy.spatial import KDTree

from matformer.trust.hypothetical import TUNING, Hypothetical, tuning_for
from matformer.trust.nearest import N_AXES, Landmarks


def clustered(generator, n):
    centres = np.random.default_rng(0).normal(size=(40, N_AXES + 8))
    noise = 0.3 * generator.normal(size=(n, centres.shape[1]))
    return (centres[generator.integers(len(centres), size=n)] + noise).astype(np.float32)


def test_the_nearest_landmark_is_nearly_always_found():
    generator = np.random.default_rng(1)
    points, queries = clustered(generator, 4000), clustered(generator, 300)
    true, _ = KDTree(points[:, -N_AXES:]).query(queries[:, -N_AXES:])
    found = Landmarks.of(points).distances(queries)
    assert np.mean(np.abs(found - true) < 0.06) > 0.95
    assert found.min() > 0.9 * true.min()


def test_landmarks_bear_repeated_points_and_no_queries():
    landmarks = Landmarks.of(np.zeros((50, N_AXES), np.float32))
    assert landmarks.distances(np.ones((1, N_AXES), np.float32)) == pytest.approx([N_AXES**0.5])
    assert len(landmarks.distances(np.ones((0, N_AXES), np.float32))) == 0


def test_only_what_is_far_and_sure_is_raised_and_widened():
    generator = np.random.default_rng(0)
    usual = pl.DataFrame(
        {"distance": generator.lognormal(0, 0.3, 500), "log_error": generator.normal(0, 0.3, 500)}
    )
    correction = Hypothetical.beside(usual, tuning_for("mp"))
    near, far_and_unsure, far_and_sure = correction.corrected(
        pl.DataFrame({"estimate": -1.0, "distance": [0.3, 8, 8], "log_error": [0.0, 3, -1]})
    ).to_dicts()
    for plain in (near, far_and_unsure):
        assert plain["estimate"] == pytest.approx(-1, abs=1e-3)
        assert plain["added_error"] < 0.1 * TUNING.spread
    assert far_and_sure["estimate"] == pytest.approx(TUNING.lean - 1, abs=1e-3)
    assert far_and_sure["added_error"] == pytest.approx(TUNING.spread, rel=0.02)
