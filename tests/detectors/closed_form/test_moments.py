"""The shortcuts of a fit give what the plain formulas do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.core.arrays import WIDE, column_quantiles
from sensorgraph.core.ewma import smooth
from sensorgraph.detectors.closed_form import base
from sensorgraph.detectors.closed_form.moments import Sums, moments
from sensorgraph.training_data.training_data import TrainingData

SEEDS = st.integers(0, 99)


@given(SEEDS, st.integers(0, 4), st.sampled_from([0, 0.02, 0.3]), st.sampled_from([1, 3, WIDE + 1]))
def test_moments_are_those_of_the_windows(seed, context, breaks, sensors):
    random = np.random.default_rng(seed)
    history = TrainingData(
        ("s",) * sensors, random.random((300, sensors), np.float32), random.random(300) < breaks
    )
    targets = history.targets(context)
    halves = [Sums.of(history, half, context) for half in np.array_split(targets, 2)]
    mean, covariance = moments(history, targets, halves[0] + halves[1])
    windows = np.hstack([history.values[targets - lag] for lag in range(context + 1)]).astype(float)
    np.testing.assert_allclose(mean, windows.mean(0))
    np.testing.assert_allclose(
        covariance, np.cov(windows.T, bias=True), atol=1e-6 if sensors > WIDE else 1e-12
    )


@given(SEEDS, st.integers(1, 700), st.sampled_from([1, 0.5, 0.003]), st.floats(0, 1))
def test_averages_and_quantiles(seed, rows, rate, share):
    values = np.random.default_rng(seed).normal(size=(rows, 20))
    expected, state = [np.ones(20)], np.ones(20)
    for row in values:
        expected.append(expected[-1] + rate * (row - expected[-1]))
    np.testing.assert_allclose(
        [*smooth(values, state, rate), state], [*expected[1:], expected[-1]], atol=1e-12
    )
    np.testing.assert_allclose(
        column_quantiles(values, share), np.quantile(values, share, axis=0), atol=1e-12
    )


def test_stretches_of_a_long_history_set_the_threshold_that_all_of_it_does(plant, monkeypatch):
    whole = sensorgraph.fit(plant.history.to_frame())
    monkeypatch.setattr(base, "CALIBRATED_CELLS", 0)
    monkeypatch.setattr(base, "LEAST_CALIBRATED", len(plant.history) // 2)
    monkeypatch.setattr(base, "STRETCH_ROWS", 200)
    part = sensorgraph.fit(plant.history.to_frame())
    assert (
        part.calibration.bursts.replays[0].months < 0.6 * whole.calibration.bursts.replays[0].months
    )
    assert part.threshold == pytest.approx(whole.threshold, rel=0.1)
