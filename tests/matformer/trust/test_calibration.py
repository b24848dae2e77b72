import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from matformer.trust.calibration import fit_calibration


def simulate(n, seed):
    """Lopsided, heavy-tailed errors whose size follows the first of two signals."""
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=(n, 2))
    return signals, 0.03 * np.exp(0.8 * signals[:, 0]) * (rng.standard_t(3, n) + 0.4)


def coverage(calibration, signals, errors):
    z = errors / calibration.scale(signals)
    return np.mean((calibration.quantile(0.05) <= z) & (z <= calibration.quantile(0.95)))


def p_within(calibration, signals, threshold):
    reach = threshold / calibration.scale(signals)
    return calibration.share_below(reach) - calibration.share_below(-reach)


@pytest.mark.parametrize("threshold", [0.005, 0.02, 0.2])
def test_promises_hold_on_fresh_data(threshold):
    calibration = fit_calibration(*simulate(4000, 0))
    signals, errors = simulate(20_000, 1)
    assert calibration.exponents == pytest.approx((0.8, 0), abs=0.08)
    assert coverage(calibration, signals, errors) == pytest.approx(0.9, abs=0.015)
    promised = p_within(calibration, signals, threshold)
    for group in np.array_split(np.argsort(promised), 4):
        realised = np.mean(np.abs(errors[group]) <= threshold)
        assert promised[group].mean() == pytest.approx(realised, abs=0.03)


@pytest.mark.parametrize("n", [3, 10, 40])
def test_few_labels_widen_and_never_promise_much(n):
    fresh = simulate(5000, 99)
    calibrations = [fit_calibration(*simulate(n, seed)) for seed in range(30)]
    assert not any(c.is_reliable for c in calibrations)
    assert np.mean([coverage(c, *fresh) for c in calibrations]) > 0.9
    assert p_within(calibrations[0], fresh[0], 1e9).max() <= 1 - 1 / n


@given(arrays(float, st.integers(2, 150), elements=st.floats(-1e6, 1e6) | st.just(0.0)))
def test_any_errors_give_probabilities(errors):
    signals = simulate(len(errors), 0)[0]
    calibration = fit_calibration(signals, errors)
    narrow, wide = (p_within(calibration, 50 * signals, t) for t in (0.1, 10.0))
    assert ((narrow >= 0) & (narrow <= wide) & (wide < 1)).all()
