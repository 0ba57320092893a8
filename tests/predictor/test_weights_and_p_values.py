"""Known weights, and p-values. `tests/promises` holds both to their promises, with every other option."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from lightning_robust_cp import ShiftMonitor, calibrate
from tests.helpers import classification


def test_true_ratios_restore_coverage_under_a_covariate_shift():
    def draw(n, mean):
        x = mean + torch.randn(n)
        return torch.zeros(n), (x / 2).exp() * torch.randn(n), (x - 0.5).exp()

    (preds, target, ratios), (new_preds, new_target, new_ratios) = draw(20_000, 0), draw(20_000, 1)
    weighted = calibrate(preds, target, rho=0, weights=ratios)(new_preds, weights=new_ratios)
    assert (new_target.abs() <= weighted[:, 1]).double().mean() == pytest.approx(0.9, abs=0.015)
    assert (new_target.abs() <= calibrate(preds, target, rho=0).threshold).double().mean() < 0.8


@pytest.mark.parametrize("factor", [1e-200, 1 / 3, 1e200])
def test_scaling_all_weights_changes_nothing(factor):
    logits, labels, embeddings = classification(499)
    weights = torch.randint(1, 4, (499,)).double()
    sets = [calibrate(logits, labels, embeddings, weights=w)(logits, weights=w) for w in (weights, weights * factor)]
    assert torch.equal(*sets)
    equal = calibrate(logits, labels, embeddings, weights=factor)
    assert equal.threshold == calibrate(logits, labels, embeddings).threshold


def test_the_threshold_rises_with_the_new_rows_weight_and_the_largest_stands_in():
    predictor = calibrate(torch.zeros(40), torch.arange(1.0, 41.0), rho=0, weights=[2] * 10 + [1] * 30)
    assert predictor(torch.zeros(4), weights=[0, 2, 5, 6])[:, 1].tolist() == [35, 37, 40, math.inf]
    assert predictor(torch.zeros(1))[0, 1] == predictor.threshold == 37


@pytest.mark.parametrize("wrong", [-1, math.nan, math.inf])
def test_a_negative_or_non_finite_weight_is_refused(wrong):
    rows = torch.zeros(20), torch.randn(20)
    weights = [1] * 19 + [wrong]
    predictor = calibrate(*rows, rho=0, weights=1)
    for use in (
        lambda: calibrate(*rows, rho=0, weights=weights),
        lambda: predictor(rows[0], weights=weights),
        lambda: predictor.p_values(*rows, weights=weights),
    ):
        with pytest.raises(ValueError, match="`weights` must be finite and not negative"):
            use()


def test_a_small_effective_sample_size_is_warned_about():
    with pytest.warns(UserWarning, match="effective sample size: 31.8 of 1030"):
        calibrate(torch.zeros(1030), torch.randn(1030), rho=0, weights=[1] * 30 + [0.0009] * 1000)


def test_what_cannot_take_weights_is_refused_by_name():
    preds, target = torch.zeros(40), torch.randn(40)
    predictor = calibrate(preds, target, rho=0, weights=1)
    refused = {
        "Online sets.*`weights`": predictor.online,
        "`adapt` does not support `weights`": lambda: predictor.adapt(preds),
        "`confidence`.*`weights`": lambda: predictor.with_options(confidence=0.9),
        "`groups`.*same `weights`": lambda: calibrate(preds, target, rho=0, groups=[0, 1] * 20, weights=range(40)),
        "calibrated without `weights`": lambda: calibrate(preds, target, rho=0)(preds, weights=1),
        "graph cannot take `weights`": lambda: torch.jit.trace(lambda w: predictor(preds, weights=w), preds + 1),
    }
    for message, use in refused.items():
        with pytest.raises(ValueError, match=message):
            use()


def test_the_monitor_compares_with_the_reweighted_rows():
    def logits_at(x):
        return torch.stack([(x + 5).clamp(min=0), 0 * x], dim=1)

    x = torch.randn(20_000)
    rows = logits_at(x), torch.zeros(20_000, dtype=torch.int64)
    alarms = []
    for weights in (None, x.clamp(max=3).exp()):
        monitor = ShiftMonitor(calibrate(*rows, rho=0.02, weights=weights))
        monitor.update(logits_at(1 + torch.randn(3000)))
        alarms.append(monitor.exceeded())
    assert alarms == [True, False]


def test_p_values_are_the_share_of_scores_that_are_at_least_as_large():
    logits, labels, _ = classification(200)
    predictor = calibrate(logits, labels, rho=0)
    p_values = predictor.p_values(logits)
    for label in range(logits.shape[1]):
        scores = predictor.scores(logits, torch.full_like(labels, label))
        counts = (predictor.calibration_scores >= scores[:, None]).sum(dim=1)
        assert torch.equal(p_values[:, label], (1 + counts).double() / 201)


@pytest.mark.parametrize(
    "divergence", ["chi2", "kl", "tv", lambda t: (t.sqrt() - 1) ** 2], ids=["chi2", "kl", "tv", "own"]
)
def test_robust_p_values_are_the_worst_miss_rate_and_agree_with_the_sets(divergence):
    between = {
        "chi2": lambda z, p: (z - p) ** 2 / (2 * p * (1 - p)),
        "kl": lambda z, p: stats.entropy([z, 1 - z], [p, 1 - p]),
        "tv": lambda z, p: 2 * (z - p),
    }.get(divergence, lambda z, p: 2 - 2 * np.sqrt(z * p) - 2 * np.sqrt((1 - z) * (1 - p)))
    predictor = calibrate(torch.zeros(99), torch.arange(1.0, 100.0), rho=0.02, divergence=divergence)
    target = torch.arange(60.0, 101.0)
    p_values = predictor.p_values(torch.zeros(41), target)
    plain = (101 - target.double()).div(100).tolist()
    expected = [optimize.brentq(lambda z, p=p: between(z, p) - 0.02, p, 1 - 1e-9) for p in plain]
    assert p_values.tolist() == pytest.approx(expected)
    for alpha in (0.2, 0.25, *p_values[:-1:8].tolist()):
        assert torch.equal(target <= predictor.with_options(alpha=alpha).threshold, p_values > alpha)


@pytest.mark.parametrize("class_dim", [1, -1])
def test_p_values_of_targets_are_those_of_their_labels_with_the_same_draws(class_dim):
    logits, labels = torch.randn(30, 6, 3).movedim(-1, class_dim), torch.randint(3, (30, 6))
    labels[:, 0] = -100
    predictor = calibrate(logits, labels, rho=0.01, score="aps")
    of_all, of_targets = predictor.p_values(logits), predictor.p_values(logits, labels)
    assert torch.equal(of_all > 0.1, predictor(logits))
    assert of_targets[:, 0].isnan().all()
    assert torch.equal(of_targets[:, 1:], of_all.movedim(class_dim, -1)[:, 1:].gather(2, labels[:, 1:, None])[..., 0])


def test_p_values_that_would_not_agree_with_the_sets_are_refused():
    preds, target = torch.zeros(99), torch.randn(99)
    for options in ({"confidence": 0.8}, {"non_empty": True}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            calibrate(preds, target, rho=0, **options).p_values(preds, target)
    with pytest.raises(ValueError, match="needs a `target`"):
        calibrate(preds, target, rho=0).p_values(preds)


def test_one_sided_bounds_leave_the_other_side_open():
    preds, target = torch.zeros(99), torch.arange(1.0, 100.0)
    assert calibrate(preds, target, rho=0, score="upper")([1.0]).tolist() == [[-math.inf, 91]]
    assert calibrate(preds, target, rho=0, score="lower")([1.0]).tolist() == [[11, math.inf]]
