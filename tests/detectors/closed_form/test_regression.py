import numpy as np
import pytest

from sensorgraph.detectors.closed_form.regression import LARGE, regress


@pytest.mark.parametrize("ridge", [1e-2, 1e-5])
def test_a_large_regression_predicts_as_the_exact_one_does_whatever_its_ridge(ridge):
    random = np.random.default_rng(0)
    # many copies of few switches
    inputs = 0.2 * np.sign(random.standard_normal((2000, 5))).repeat(LARGE // 5, axis=1)
    targets = inputs[:, ::100] + 0.01 * random.standard_normal((2000, 10))
    covariance = inputs.T @ inputs / 2000 + ridge**2 * np.eye(LARGE)
    cross = inputs.T @ targets / 2000
    weights = regress(covariance, cross, np.ones((10, LARGE), bool), ridge**2)
    assert np.abs(inputs @ (weights - np.linalg.solve(covariance, cross))).max() < 1e-4
