"""Likelihoods of counts and amounts that are written by hand, most of them in terms of the mean's logarithm."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_quietly, changed_batches, question
from tests.callback.capture.test_any_loss import MASKS, in_turn
from tests.callback.capture.test_own_losses import assert_predicts

with_counts = changed_batches(y=lambda b, _: (b["value"] / 8).round())


def two_columns(m, b):
    return m.net(b["x"])[:, :2].unbind(1)


def negative_binomial(mean, size, y):
    return size * (size / (size + mean)).log() + y * (mean / (size + mean)).log() + (y + size).lgamma()


# Each takes the logarithm of the mean, another output, and the target.
LIKELIHOODS = {
    "Poisson": lambda z, _, y: z.exp() - y * z + (y + 1).lgamma(),
    "Poisson's deviance": lambda z, _, y: y * (y.log() - z) - y + z.exp(),
    "Tweedie": lambda z, _, y: 2 * y * (-0.5 * z).exp() + 2 * (0.5 * z).exp(),
    "Gamma": lambda z, _, y: z + y * (-z).exp(),
    "Gamma's deviance": lambda z, _, y: z - y.log() + y / z.exp() - 1,
    "geometric": lambda z, _, y: (y + 1) * F.softplus(z) - y * z,
    "negative binomial": lambda z, other, y: -negative_binomial(z.exp(), other.exp(), y),
}


@pytest.mark.parametrize(("likelihood", "mask"), in_turn(LIKELIHOODS))
def test_the_prediction_is_the_mean_and_not_its_logarithm(likelihood, mask):
    def step(m, b):
        return MASKS[mask](LIKELIHOODS[likelihood](*two_columns(m, b), b["y"]), b["keep"])

    def meant(m, b):
        return two_columns(m, b)[0].exp()[b["keep"]], b["y"][b["keep"]]

    assert_read_quietly(Stepping(step), meant, make_loader=with_counts)


DEVIANCES = {
    "by logarithms": lambda mean, y: y * ((y + 1e-8).log() - mean.log()) - (y - mean),
    "by xlogy": lambda mean, y: torch.xlogy(y, y / mean) - y + mean,
    "by a branch": lambda mean, y: torch.where(y > 0, y * (y / mean).log(), 0) - (y - mean),
    "negative binomial": lambda mean, y: y * ((y + 1e-8) / mean).log() - (y + 2) * ((y + 2) / (mean + 2)).log(),
}


@pytest.mark.parametrize(("deviance", "mask"), in_turn(DEVIANCES))
def test_a_count_of_0_counts_in_a_deviance(deviance, mask):
    def means_and_counts(m, b):
        return m.reg(b["x"])[:, 0].exp(), b["y"].float()

    model = Stepping(lambda m, b: MASKS[mask](DEVIANCES[deviance](*means_and_counts(m, b)), b["keep"]))
    assert_read_quietly(model, lambda m, b: [side[b["keep"]] for side in means_and_counts(m, b)], task="regression")


@pytest.mark.parametrize("finish", [torch.clone, torch.exp], ids=["raw", "mean"])
def test_predict_gives_intervals_round_the_mean(finish):
    def step(m, b):
        return LIKELIHOODS["Poisson"](m.reg(b["x"])[:, 0], None, b["value"].round()).mean()

    model = Stepping(step, predict=lambda m, b: finish(m.reg(b["x"])[:, 0]))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [m.reg(b["x"])[:, 0].exp()])


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda z, _, y: y * F.logsigmoid(z) + (20 - y) * F.logsigmoid(-z),
        lambda z, other, y: y * F.logsigmoid(z) + other.exp() * F.logsigmoid(-z),
    ],
    ids=["binomial", "negative binomial"],
)
def test_counts_are_not_taken_for_binary_labels_out_of_range(likelihood):
    model = Stepping(lambda m, b: likelihood(*two_columns(m, b), b["y"]).mean())
    assert "knows no loss" in question(model, with_counts(0))
