import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from lightning_robust_cp import ShiftMonitor, calibrate
from tests.helpers import classification, heteroskedastic


def watching(predictor, *data):
    monitor = ShiftMonitor(predictor)
    monitor.update(*data)
    return monitor


@pytest.mark.parametrize(("n", "m", "divergence"), [(300, 3000, "chi2"), (2000, 30, "kl"), (500, 500, "tv")])
@pytest.mark.slow
def test_false_alarms_stay_under_five_percent_even_at_rho_zero(n, m, divergence):
    alarms = []
    for seed in range(200):
        logits, labels, _ = classification(n + m, seed=seed)
        alarms.append(watching(calibrate(logits[:n], labels[:n], rho=0, divergence=divergence), logits[n:]).exceeded())
    assert np.mean(alarms) < 0.05


def test_the_observed_shift_is_the_divergence_of_the_deciles():
    def logits(shift):
        return torch.stack([torch.randn(40_000) + 8 - shift, torch.zeros(40_000)], dim=1)

    predictor = calibrate(logits(0), torch.zeros(40_000).long(), rho=0.5)
    shares = np.diff(stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, 11)) - 0.5))
    monitor = watching(predictor, logits(0.5))
    assert monitor.compute() == pytest.approx(((shares - 0.1) ** 2 / 0.2).sum(), rel=0.1)
    assert not monitor.exceeded()


def test_a_shift_beyond_rho_is_said_plainly_and_memory_is_constant():
    monitor = ShiftMonitor(calibrate(*classification(2000), rho=0.01))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(1, 6):
            assert math.isfinite(monitor(classification(300, seed=seed, shift=1)[0]))
    assert monitor.counts.shape == (10,)
    assert monitor.counts.sum() == 1500
    with pytest.warns(UserWarning, match="exceeds the rho that the sets are protected against"):
        assert monitor.compute() > 0.01


def test_regression_is_watched_along_the_worst_direction():
    preds, _, features = heteroskedastic(seed=1, shift=0.5)
    assert watching(calibrate(*heteroskedastic(), rho=0.01), preds, features).exceeded()


def texts(kind, n, shift=0.0):
    """Logits, embeddings and a mask for 20 tokens each. Padding looks nothing like a token."""
    by_position = 2 * torch.randn(20, 6, generator=torch.Generator().manual_seed(0))
    embeddings = shift + torch.randn(n, 20, 6)
    mask = torch.ones(n, 20, dtype=torch.bool)
    if kind == "alike":
        embeddings = embeddings[:, :1] + 0.1 * embeddings
    else:
        embeddings = embeddings + by_position
    if kind == "padded":
        mask = torch.arange(20) < torch.randint(1, 21, (n, 1))
        embeddings[~mask] = 50
    return 2 * embeddings[..., :3], embeddings, mask


def calibrated_on_texts(kind):
    logits, embeddings, mask = texts(kind, 300)
    labels = torch.distributions.Categorical(logits=logits).sample().masked_fill(~mask, -100)
    return calibrate(logits, labels, embeddings, rho=0)


@pytest.mark.parametrize("kind", ["alike", "by position", "padded"])
def test_both_alarms_keep_their_rate_on_tokens_and_still_see_a_shift(kind):
    alarms = []
    for _ in range(10):
        predictor = calibrated_on_texts(kind)
        monitors = [watching(predictor, *texts(kind, 60)) for _ in range(10)]
        alarms += [(monitor.exceeded(), monitor.unfamiliar()) for monitor in monitors]
    assert np.sum(alarms, axis=0).max() <= stats.binom.ppf(0.999, len(alarms), 0.01)
    logits, embeddings, mask = texts(kind, 300, shift=1)
    shifted = watching(predictor, logits / 3, embeddings, mask)
    assert shifted.exceeded()
    assert shifted.unfamiliar()


def test_batch_size_and_padding_do_not_change_what_the_monitor_sees():
    predictor, (logits, embeddings, mask) = calibrated_on_texts("padded"), texts("padded", 30)
    one_by_one = ShiftMonitor(predictor)
    for example, length in enumerate(mask.sum(dim=1)):
        one_by_one.update(logits[None, example, :length], embeddings[None, example, :length])
    torch.testing.assert_close(one_by_one.metric_state, watching(predictor, logits, embeddings, mask).metric_state)
    with pytest.raises(ValueError, match="`mask` must have the shape"):
        one_by_one.update(logits, embeddings, mask.T)
