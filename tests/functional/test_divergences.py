import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from lightning_robust_cp.functional import robust_level, worst_case_coverage

F = {"chi2": lambda t: (t - 1) ** 2 / 2, "kl": lambda t: t * torch.log(t), "tv": lambda t: abs(t - 1)}


def hellinger(t):
    return (t**0.5 - 1) ** 2


@pytest.mark.parametrize("custom", [False, True])
@pytest.mark.parametrize(
    ("name", "x", "rho", "g", "inverse"),
    [
        ("chi2", 0.9, 0.01, 0.8575735931, 0.9348911661),
        ("chi2", 0.95, 0.05, 0.8810797562, 0.9864972108),
        ("kl", 0.9, 0.01, 0.8550495650, 0.9370893702),
        ("kl", 0.95, 0.05, 0.8678005712, 0.9918989162),
        ("tv", 0.95, 0.05, 0.925, 0.975),
    ],
)
def test_values_match_high_precision_bisection(name, x, rho, g, inverse, custom):
    divergence = F[name] if custom else name
    assert worst_case_coverage(x, rho, divergence) == pytest.approx(g, abs=1e-10)
    assert robust_level(x, rho, divergence) == pytest.approx(inverse, abs=1e-10)


@pytest.mark.parametrize(("divergence", "f"), [("chi2", F["chi2"]), ("kl", lambda t: t * np.log(t)), (hellinger,) * 2])
def test_g_is_the_optimum_over_all_distributions(divergence, f):
    base = np.random.default_rng(0).dirichlet(np.full(8, 5.0))
    constraints = [
        {"type": "eq", "fun": lambda q: q.sum() - 1},
        {"type": "ineq", "fun": lambda q: 0.04 - base @ f(q / base)},
    ]
    best = minimize(lambda q: q[:6].sum(), base, bounds=[(1e-3, 1)] * 8, constraints=constraints, tol=1e-12)
    assert best.success
    assert worst_case_coverage(base[:6].sum(), 0.04, divergence) == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize("name", F)
@pytest.mark.parametrize("x", [0.0, 1e-3, 0.5, 1.0])
@pytest.mark.parametrize("rho", [0.0, 0.3, 50.0])
def test_a_users_function_agrees_with_the_named_one_at_the_edges(name, x, rho):
    for function in (worst_case_coverage, robust_level):
        assert function(x, rho, F[name]) == pytest.approx(function(x, rho, name), abs=1e-9)


def test_a_function_may_use_math_or_be_a_dotted_path():
    expected = worst_case_coverage(0.9, 0.1, "kl")
    assert worst_case_coverage(0.9, 0.1, lambda t: t * math.log(t)) == pytest.approx(expected)
    assert robust_level(0.9, 0.1, "tests.helpers.chi2") == pytest.approx(robust_level(0.9, 0.1))


def test_a_function_that_is_flat_around_one_allows_shifts_at_rho_zero():
    def at_most_double(t):
        return max(t - 2, 0)

    assert worst_case_coverage(0.95, 0.0, at_most_double) == pytest.approx(0.9)
    assert robust_level(0.9, 0.0, at_most_double) == pytest.approx(0.95)


def test_tensors_broadcast():
    result = worst_case_coverage(torch.tensor([[0.9], [0.95]]), torch.tensor([0.0, 0.01, 0.05]))
    assert result.shape == (2, 3)
    assert result[1, 2].item() == pytest.approx(0.8810797562)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.2, 0.1), "`coverage`"),
        ((0.9, -1), "`rho`"),
        ((0.9, math.nan), "`rho`"),
        ((0.9, 0.1, "js"), "'chi2', 'kl', 'tv'"),
        ((0.9, 0.1, "no.such.function"), "cannot be imported"),
        ((0.9, 0.1, lambda t: t**2), r"f\(1\) = 0"),
        ((0.9, 0.1, torch.log), "convex"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        worst_case_coverage(*arguments)
