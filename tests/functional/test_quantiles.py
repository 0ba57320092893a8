import math
import re
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from lightning_robust_cp.functional import coverage_bound, rho_for_threshold, robust_level, robust_threshold

F = {"chi2": lambda t: (t - 1) ** 2 / 2, "kl": lambda t: t * math.log(t), "tv": lambda t: abs(t - 1)}


def ranks(n):
    return torch.arange(1.0, n + 1)


def worst_mass_below(mass, rho, f):
    """The least mass that a distribution within rho can leave on an event, by a generic root finder."""
    return optimize.brentq(lambda z: mass * f(z / mass) + (1 - mass) * f((1 - z) / (1 - mass)) - rho, 1e-9, mass)


@pytest.mark.filterwarnings("ignore:.*too few")
def test_the_ceiling_is_never_moved_by_rounding():
    assert robust_threshold(ranks(149), 0.18, 0) == 123
    for n in (19, 49, 99, 149, 199, 999):
        for percent in range(1, 50):
            for rho in (0, 2, 10):
                k = math.ceil((n + 1) * (1 - Fraction(percent, 100) + Fraction(rho, 200)))
                assert robust_threshold(ranks(n), percent / 100, rho / 100, "tv") == (k if k <= n else math.inf)


@pytest.mark.parametrize("divergence", ["chi2", "kl", "tv", lambda t: (t**0.5 - 1) ** 2])
def test_rho_for_threshold_is_undone_exactly_with_ties(divergence):
    rng = np.random.default_rng(0)
    for n in (30, 149, 2000):
        scores = torch.from_numpy(rng.integers(0, n // 2, n) / 7)
        standard = robust_threshold(scores, 0.18, 0)
        for threshold in scores.unique()[-40:]:
            rho = rho_for_threshold(scores, threshold, 0.18, divergence)
            assert robust_threshold(scores, 0.18, rho, divergence) == max(threshold, standard)


@pytest.mark.parametrize("name", F)
@pytest.mark.parametrize("true_rho", [0.03, 0.1])
def test_mean_coverage_under_the_worst_shift_meets_the_bound_closely(name, true_rho):
    rng, n = np.random.default_rng(0), 400
    # Uniform scores: a threshold is its own coverage before the shift.
    thresholds = [float(robust_threshold(rng.random(n), 0.1, 0.03, name)) for _ in range(1500)]
    coverage = np.array([worst_mass_below(threshold, true_rho, F[name]) for threshold in thresholds])
    bound, error = coverage_bound(n, 0.1, 0.03, true_rho, name), 3 * stats.sem(coverage)
    assert bound - error <= coverage.mean() <= bound + error + 1 / n
    assert 0.9 <= bound <= 0.9 + 2 / n if true_rho == 0.03 else bound < 0.9


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_too_few_samples_warn_with_the_number_that_would_do(confidence):
    with pytest.warns(UserWarning, match="at least") as caught:
        assert robust_threshold(ranks(10), 0.05, 0.05, confidence=confidence) == math.inf
    needed = int(re.search(r"at least (\d+)", str(caught[0].message))[1])
    assert robust_threshold(ranks(needed), 0.05, 0.05, confidence=confidence) == needed
    with pytest.warns(UserWarning, match="too few"):
        robust_threshold(ranks(needed - 1), 0.05, 0.05, confidence=confidence)


def test_an_unreachable_level_says_so():
    with pytest.warns(UserWarning, match="No number of samples"):
        assert robust_threshold(ranks(100), 0.05, 0.2, "tv") == math.inf


@pytest.mark.parametrize("n", [200, 5000])
def test_confidence_takes_the_smallest_rank_that_the_beta_law_allows(n):
    k, level = int(robust_threshold(ranks(n), 0.1, 0.01, confidence=0.95)), robust_level(0.9, 0.01)
    assert stats.beta.sf(level, k, n + 1 - k) >= 0.95 > stats.beta.sf(level, k - 1, n + 2 - k)


def test_confidence_holds_over_draws_of_the_calibration_set():
    rng = np.random.default_rng(0)
    thresholds = [float(robust_threshold(rng.random(500), 0.1, 0.02, confidence=0.9)) for _ in range(1000)]
    held = np.mean([worst_mass_below(threshold, 0.02, F["chi2"]) >= 0.9 for threshold in thresholds])
    assert 0.9 - 3 * math.sqrt(0.09 / 1000) <= held <= 0.96


@pytest.mark.parametrize("scores", [[], [[1.0]], [1.0, math.nan], ["a"]])
def test_bad_scores_are_named(scores):
    with pytest.raises(ValueError, match="`scores`"):
        robust_threshold(scores, 0.1, 0)
