import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC

from lightning_robust_cp import calibrate
from lightning_robust_cp._distributed import Processes
from lightning_robust_cp.shift import _linear_fits, _worst_direction
from tests.helpers import classification


def problem(n, d):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(2 * n, d)) * rng.uniform(0.3, 3, d) + 20).astype(np.float32)
    x[:, 1] = x[:, 0]
    used = x[::2].astype(float) - x[::2].astype(float).mean(0)
    return torch.from_numpy(x), torch.arange(0, 2 * n, 2), used, used[:, 0] - used[:, 2] + rng.normal(size=n)


@pytest.fixture(params=["float64", "float32"])
def tolerance(request, monkeypatch):
    if request.param == "float32":
        monkeypatch.setattr(_linear_fits, "_SMALL_PROBLEM", 0)
    return 1e-5 if request.param == "float64" else 2e-3


@pytest.mark.parametrize(("n", "d"), [(500, 10), (700, 300), (40, 300)])
def test_ridge_matches_scikit_learn(n, d, tolerance):
    x, rows, used, y = problem(n, d)
    expected = Ridge(alpha=1e-3 * (used**2).sum() / d).fit(used, y).coef_
    found = _linear_fits.ridge_weights(x, rows, torch.from_numpy(y), Processes(), relative=1e-3)
    assert np.linalg.norm(found.numpy() - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize(("n", "d"), [(500, 10), (700, 300), (40, 300)])
def test_svm_matches_scikit_learn(n, d, tolerance):
    x, rows, used, y = problem(n, d)
    signs = np.where(y > np.median(y), 1.0, -1.0)
    # liblinear penalises the intercept too, unless its feature is large.
    reference = LinearSVC(C=d / (2e-2 * (used**2).sum()), dual=False, tol=1e-12, intercept_scaling=300, max_iter=10**4)
    expected = reference.fit(used, signs).coef_[0]
    found = _linear_fits.svm_weights(x, rows, torch.from_numpy(signs), Processes(), relative=1e-2)
    assert np.linalg.norm(found.numpy() - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("rho", ["regression", "classification"])
@pytest.mark.parametrize(("n", "width"), [(400, 20), (100, 300)])
def test_a_system_that_is_too_large_to_build_has_the_same_solution(rho, n, width, monkeypatch):
    data = classification(n, width=width)
    expected = calibrate(*data, rho=rho)
    monkeypatch.setattr(_linear_fits, "LARGEST_SYSTEM", 10)
    monkeypatch.delattr(_linear_fits, "solve")
    found = calibrate(*data, rho=rho)
    assert found.calibration.direction.weights @ expected.calibration.direction.weights > 1 - 1e-6
    assert found.threshold == expected.threshold


def test_a_fixed_rho_builds_no_large_gram_matrix_and_still_finds_the_hard_region(monkeypatch):
    monkeypatch.setattr(_worst_direction, "_CHEAP_GRAM", 0)
    monkeypatch.delattr(_linear_fits, "solve")
    predictor = calibrate(*classification(12_000, width=30), rho=0.01)
    assert predictor.calibration.direction.weights[0] > 0.9
