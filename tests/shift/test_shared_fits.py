import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from lightning_robust_cp import calibrate, functional, shift
from lightning_robust_cp._distributed import Processes
from lightning_robust_cp._math.slab_thresholds import held_out_thresholds, slab_thresholds
from lightning_robust_cp.shift import _linear_fits, _shared_fits, _worst_direction

SHAPES = {"tall": (301, 12), "square": (81, 40), "wide": (41, 90)}


def problem(n, width):
    generator = torch.Generator().manual_seed(n)
    features = torch.randn(n, width, generator=generator) * torch.logspace(0, -2, width) + 50
    halves = torch.rand(6, n, generator=generator) < 0.5  # of unequal sizes, as with groups
    return features, halves, (features[:, 0] + torch.randn(6, n, generator=generator)).double()


def assert_fits_are_scikit_learns(features, halves, responses, tolerance):
    found = _shared_fits.ridge_weights_of_halves(features, halves, responses, Processes(), 1e-3)
    for weights, half, response in zip(found, halves, responses, strict=True):
        x = features[half].double().numpy()
        penalty = 1e-3 * x.var(axis=0).mean() * len(x)
        expected = Ridge(penalty, solver="svd").fit(x, response[half].numpy()).coef_
        assert np.linalg.norm(weights.numpy() - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("small", "tolerance"), [(2**32, 1e-8), (0, 1e-3)], ids=["float64", "float32"])
def test_each_half_gets_its_own_ridge_regression_from_the_shared_products(shape, small, tolerance, monkeypatch):
    monkeypatch.setattr(_linear_fits, "_SMALL_PROBLEM", small)
    monkeypatch.delattr(_shared_fits, "ridge_weights")
    assert_fits_are_scikit_learns(*problem(*SHAPES[shape]), tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_far_outlier_does_not_spoil_the_halves_without_it(shape):
    features, halves, responses = problem(*SHAPES[shape])
    features[3] *= 1e9
    halves[:, 3] = False
    assert_fits_are_scikit_learns(features, halves, responses, 1e-8)


def test_halves_that_need_more_steps_are_fitted_alone(monkeypatch):
    monkeypatch.setattr(_shared_fits, "_MOST_STEPS", 2)
    assert_fits_are_scikit_learns(*problem(*SHAPES["tall"]), 1e-8)


@pytest.mark.parametrize("region", ["slab", "upper"])
def test_splits_that_are_searched_together_get_the_thresholds_that_each_would_alone(region):
    generator = torch.Generator().manual_seed(0)
    scores = torch.randint(60, (200,), generator=generator).double()
    projections = (scores / 20 + 3 * torch.randn(12, 200, generator=generator)).round()
    halves = torch.rand(12, 200, generator=generator) < 0.5
    alone = [
        slab_thresholds(scores[~half], projection[None, ~half], 0.2, 0.2, region)
        for projection, half in zip(projections, halves, strict=True)
    ]
    assert torch.equal(held_out_thresholds(scores, projections, halves, 0.2, 0.2, region), torch.cat(alone))


@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
def test_a_product_that_rounds_equal_rows_differently_splits_no_tie(dtype, monkeypatch):
    target = torch.linspace(0, 1, 400)
    features = (torch.arange(400)[:, None] % torch.tensor([2, 3]) == 0).to(dtype)
    expected = calibrate(torch.zeros(400), target, features)
    project = _worst_direction.project
    monkeypatch.setattr(_worst_direction, "project", lambda *args, out: project(*args, out=out) + 1e-13 * target)
    assert calibrate(torch.zeros(400), target, features).threshold == expected.threshold < 0.97


def test_embeddings_that_never_vary_give_the_same_rho_with_any_number_of_them():
    target = torch.linspace(0, 1, 100)
    found = {
        calibrate(torch.zeros(100), target, torch.full((100, width), 0.1), rho=shift.RegressionDirection(splits=4)).rho
        for width in (1, 200)
    }
    assert len(found) == 1
    assert functional.robust_threshold(target, 0.1, found.pop()) < 0.97


@pytest.mark.parametrize("splits_at_once", [1, 3])
def test_many_rows_take_their_splits_in_turns_with_the_same_result(splits_at_once, monkeypatch):
    features, _, responses = problem(*SHAPES["tall"])
    data = (torch.zeros(301), responses[0] - 50, features)
    expected = [calibrate(*data, seed=seed).threshold for seed in range(3)]
    monkeypatch.setattr(_worst_direction, "_MOST_ROWS_AT_ONCE", 301 * splits_at_once)
    assert [calibrate(*data, seed=seed).threshold for seed in range(3)] == expected
