import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from lightning_robust_cp import coverage_sensitivity, rank_covariates

RHOS = np.array([0.0, 0.5, 1.0, 2.0])
TRUTH = 0.3 * (1 - np.exp(-RHOS) / 2)


def sample(n, seed=0):
    """Scores above 0.5 are misses, with chance 0.3 x."""
    rng = np.random.default_rng(seed)
    x = rng.random((n, 2))
    return (rng.random(n) < 0.3 * x[:, 0]).astype(float), x


def test_the_default_forest_finds_the_known_curve_and_ranks_the_irrelevant_covariate_last():
    scores, x = sample(12_000)
    curves = rank_covariates(scores, pd.DataFrame(x[:, ::-1], columns=["noise", "x"]), 0.5, RHOS)
    assert list(curves) == ["x", "noise"]
    for name, truth in (("x", TRUTH), ("noise", np.full(4, 0.15))):
        curve = curves[name]
        assert curve.miscoverage[0] == pytest.approx(scores.mean())
        assert (np.abs(curve.miscoverage.numpy() - truth) <= 0.8 * (curve.upper - curve.lower).numpy()).all()  # 3 s.e.


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.slow
def test_bands_cover_near_their_level(pooled):
    held = []
    for seed in range(300):
        scores, x = sample(1500, seed)
        pool = np.random.default_rng(seed + 1000).random(20_000) if pooled else None
        curve = coverage_sensitivity(
            scores, x[:, 0], 0.5, RHOS, unlabeled=pool, regressor=LinearRegression(), confidence=0.9
        )
        held.append((curve.lower.numpy() <= TRUTH) & (curve.upper.numpy() >= TRUTH))
    np.testing.assert_allclose(np.mean(held, axis=0), 0.9, atol=3 * (0.09 / 300) ** 0.5)


@pytest.mark.slow
def test_bands_hold_for_an_irrelevant_covariate_where_the_fitted_region_is_noise():
    tree, held = DecisionTreeRegressor(min_samples_leaf=100), []
    for seed in range(300):
        scores, x = sample(1000, seed)
        curve = coverage_sensitivity(scores, x[:, 1], 0.5, RHOS, regressor=tree)
        held.append((curve.lower.numpy() <= 0.15) & (curve.upper.numpy() >= 0.15))
    assert np.mean(held, axis=0).min() >= 0.95 - 3 * (0.0475 / 300) ** 0.5


def test_tied_predictions_share_the_mass():
    scores, _ = sample(1000)
    curve = coverage_sensitivity(scores, np.zeros(1000), 0.5, RHOS, regressor=DecisionTreeRegressor())
    np.testing.assert_allclose(curve.miscoverage, scores.mean())


def test_no_misses_still_give_a_band():
    curve = coverage_sensitivity(np.zeros(100), sample(100)[1], 0.5, RHOS, regressor=LinearRegression())
    assert (curve.miscoverage == 0).all()
    assert (curve.upper > 0.02).all()


def test_a_users_regressor_is_left_unfitted_and_draws_from_the_seed():
    regressor, before = ExtraTreesRegressor(3), str(np.random.get_state())  # noqa: NPY002
    first, second = (coverage_sensitivity(*sample(200), 0.5, RHOS, regressor=regressor) for _ in range(2))
    assert first.miscoverage.tolist() == second.miscoverage.tolist()
    assert not hasattr(regressor, "estimators_")
    assert str(np.random.get_state()) == before  # noqa: NPY002


def test_bad_input_is_named():
    scores, x = sample(100)
    for call, message in [
        (lambda: coverage_sensitivity(scores, x[1:], 0.5, RHOS), "same rows"),
        (lambda: coverage_sensitivity(scores, x, 0.5, [9.0]), "`rhos`"),
        (lambda: coverage_sensitivity(scores, x, 0.5, RHOS, unlabeled=x[:, 0]), "2 columns"),
        (lambda: rank_covariates(scores, x, 0.5, RHOS), "`names`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
