import math

import numpy as np
import pytest
from scipy import stats

from lightning_robust_cp.functional import two_sample_divergence


@pytest.mark.parametrize(
    ("mean", "scale", "divergence", "truth"),
    [
        ([0.0], 1.0, "kl", 0.0),
        ([0.5], 1.0, "kl", 0.125),
        ([1.0], 1.0, "kl", 0.5),
        ([0.0], 0.6, "kl", (0.36 - 1) / 2 - math.log(0.6)),
        ([0.4, 0.4, 0.4], 1.0, "kl", 0.24),
        ([0.5], 1.0, "chi2", (math.exp(0.25) - 1) / 2),
        ([0.5], 1.0, "tv", 4 * stats.norm.cdf(0.25) - 2),
    ],
)
def test_gaussians_of_known_divergence(mean, scale, divergence, truth):
    rng, shape = np.random.default_rng(0), (5000, len(mean))
    draws = [
        two_sample_divergence(rng.normal(size=shape), rng.normal(mean, scale, shape), divergence) for _ in range(6)
    ]
    assert np.mean(draws) == pytest.approx(truth, rel=0.1, abs=0.005)


def test_a_monotone_change_of_scale_changes_nothing():
    before, after = np.random.default_rng(0).normal(size=(2, 500))
    assert two_sample_divergence(np.exp(5 * before), np.exp(5 * (after + 1))) == two_sample_divergence(
        before, after + 1
    )


def test_samples_must_have_the_same_columns():
    with pytest.raises(ValueError, match="same columns"):
        two_sample_divergence(np.zeros((5, 2)), np.zeros((5, 3)))
