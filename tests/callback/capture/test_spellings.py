"""Losses that are put together at random from the usual spellings of their parts."""

import random

import pytest
import torch
import torch.nn.functional as F
from torchmetrics.functional.regression import critical_success_index

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_as, assert_read_quietly, batches, changed_batches, mlp
from tests.callback.capture.test_habits import estimate, kept
from tests.callback.capture.test_own_losses import odd, one_hot

# Each is a function of the logits `z` or the labels `y`, first for class 1 and then for class 0.
CHANCES = [
    [torch.sigmoid, lambda z: z.sigmoid().clamp(1e-6, 1 - 1e-6), lambda z: F.logsigmoid(z).exp()],
    [lambda z: 1 - z.sigmoid(), lambda z: (-z).sigmoid(), lambda z: torch.ones_like(z) - z.sigmoid()],
]
LOGARITHMS = [
    [F.logsigmoid, lambda z: (z.sigmoid() + 1e-8).log(), lambda z: -F.softplus(-z)],
    [
        lambda z: F.logsigmoid(-z),
        lambda z: (-z.sigmoid()).log1p(),
        lambda z: F.logsigmoid(z) - z,
        lambda z: -F.softplus(z),
    ],
]
INDICATORS = [
    [lambda y: y, lambda y: y == 1, lambda y: (y > 0.5).float(), lambda y: y != 0],
    [lambda y: 1 - y, lambda y: y == 0, lambda y: ~y.bool(), lambda y: (y - 1).abs()],
]


def binary_loss(seed):
    choose = random.Random(seed).choice
    chance, logarithm, indicator = ([choose(forms) for forms in part] for part in (CHANCES, LOGARITHMS, INDICATORS))
    first, second = choose([(0, 1), (1, 0)])
    gamma, is_by_branch, is_of_true_class = choose([0, 2]), choose([False, True]), choose([False, True])

    def term(z, side):
        if is_of_true_class:
            return chance[side](z)
        return 0.25 * logarithm[side](z) * chance[1 - side](z) ** gamma if gamma else logarithm[side](z)

    def loss(z, y):
        if is_by_branch:
            joined = torch.where(indicator[first](y).bool(), term(z, first), term(z, second))
        else:
            joined = indicator[first](y) * term(z, first) + term(z, second) * indicator[second](y)
        return -((1 - joined) ** gamma * joined.log() if is_of_true_class else joined).mean()

    return loss


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.sampled
def test_the_labels_of_a_binary_loss_are_never_taken_for_their_complement(seed):
    loss = binary_loss(seed)
    model = Stepping(lambda m, b: loss(estimate(m, b), (b["y"] % 2).float()))
    assert assert_read_as(model, odd, RobustConformalCallback(rho=0), probabilities=False)[1] == []


def by_two_tests(m, b):
    out = estimate(m, b)
    return ((b["y"] == 0) * F.logsigmoid(-out) + (b["y"] == 1) * F.logsigmoid(out)).mean()


def test_a_first_batch_of_one_class_shows_the_labels_too():
    loader = changed_batches(y=lambda b, index: b["y"] % 2 * (index > 0))
    assert assert_read_as(Stepping(by_two_tests), odd, make_loader=loader, probabilities=False)[1] == []


def test_rows_that_neither_term_counts_are_not_taken_for_negatives():
    def meant(m, b):
        return estimate(m, b)[b["y"] < 2], b["y"][b["y"] < 2]

    assert assert_read_as(Stepping(by_two_tests), meant, probabilities=False)[1] == []


def by_logarithms(p, y):
    return (y * p.log() + (1 - y) * (1 - p).log()).mean()


def by_branches(p, y):
    return torch.where(y == 0, 1 - p, p).log().mean()


POOLED_CHANCES = {
    "the highest of a bag": lambda m, b: m.reg(b["seq"]).sigmoid().max(dim=1).values[:, 0],
    "any of a bag": lambda m, b: 1 - (1 - m.reg(b["seq"]).sigmoid()).prod(dim=1)[:, 0],
    "an ensemble": lambda m, b: (estimate(m, b).sigmoid() + m.twin(b["x"])[:, 0].sigmoid()) / 2,
}


def by_guarded_logarithms(p, y):
    return (y * (p + 1e-7).log() + (1 - y) * (1 - p + 1e-7).log()).mean()


def by_squared_dice(p, y):
    return 1 - 2 * (p * y).sum() / ((p * p).sum() + (y * y).sum())


@pytest.mark.parametrize("pooling", POOLED_CHANCES)
@pytest.mark.parametrize("loss", [by_logarithms, by_guarded_logarithms, by_branches, by_squared_dice])
def test_a_pooled_probability_is_read_as_it_is(pooling, loss):
    def meant(m, b):
        return POOLED_CHANCES[pooling](m, b), b["y"] % 2

    model = Stepping(lambda m, b: loss(*meant(m, b)), twin=mlp(1))
    assert assert_read_as(model, meant, RobustConformalCallback(rho=0), probabilities=True)[1] == []


def gated(m, b):
    gate = m.reg(b["x"]).sigmoid()
    return gate * m.net(b["x"]).softmax(1) + (1 - gate) * m.twin(b["x"]).softmax(1)


def ensemble(m, b):
    return (m.net(b["x"]).softmax(1) + m.twin(b["x"]).softmax(1)) / 2


def picked(scores, labels):
    return scores.gather(1, labels[:, None])


@pytest.mark.parametrize(
    ("scores", "loss"),
    [
        (ensemble, lambda p, y: picked(p.log(), y)),
        (ensemble, lambda p, y: picked(p, y).log()),
        (gated, lambda p, y: p.log() * one_hot(y)),
        (lambda m, b: (lambda p: (p[:, 0] + p[:, 1]) / 2)(m.net(b["seq"]).softmax(2)), lambda p, y: picked(p.log(), y)),
        (lambda m, b: m.net(b["x"]) * m.twin(b["x"]).sigmoid(), lambda z, y: picked(z.log_softmax(1), y)),
        (lambda m, b: (lambda z: z.gather(1, z.argmax(1, True))[:, 0])(m.net(b["seq"])), F.cross_entropy),
    ],
    ids=["logarithm first", "logarithm last", "gated", "two tokens", "a sigmoid within logits", "each class's best"],
)
def test_scores_that_are_made_from_several_outputs_are_not_taken_for_the_first(scores, loss):
    def meant(m, b):
        return scores(m, b), b["y"]

    model = Stepping(lambda m, b: loss(*meant(m, b)).mean(), twin=mlp(4))
    assert assert_read_as(model, meant, RobustConformalCallback(rho=0))[1] == []


def test_a_mask_on_a_rate_of_errors_chooses_rows():
    model = Stepping(lambda m, b: (m.net(b["x"]).argmax(1) != b["y"])[b["keep"]].float().mean())
    assert_read_quietly(model, kept)


def test_tverskys_loss_may_have_its_sigmoid_written_out():
    def step(m, b):
        p, y = 1 / (1 + (-estimate(m, b)).exp()), b["y"] % 2
        hits = (p * y * b["keep"]).sum()
        return 1 - hits / (hits + 0.3 * (p * (1 - y) * b["keep"]).sum() + 0.7 * ((1 - p) * y * b["keep"]).sum())

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b)[b["keep"]], b["y"][b["keep"]] % 2))


def dice(p, y):
    return 1 - 2 * (p * y).sum() / (p + y).sum()


BINARY_LOSSES = {
    "Dice of the background": lambda z, y: dice(1 - z.sigmoid(), 1 - y),
    "Dice of the background, by a minus": lambda z, y: dice(-z.sigmoid() + 1, -y + 1),
    "a sigmoid written out": lambda z, y: dice(1 / (1 + (-z).exp()), y),
    "probit": lambda z, y: by_logarithms(torch.special.ndtr(z), y),
    "hinges": lambda z, y: (y * (1 - z).relu() + (1 - y) * (1 + z).relu()).mean(),
    "stacked": lambda z, y: torch.stack([(y * F.logsigmoid(z)).nanmean(), ((1 - y) * F.logsigmoid(-z)).mean()]).sum(),
}


@pytest.mark.parametrize("loss", BINARY_LOSSES)
def test_any_term_that_asks_for_high_scores_at_label_1_and_low_ones_at_0_is_read(loss):
    model = Stepping(lambda m, b: BINARY_LOSSES[loss](estimate(m, b), b["y"] % 2))
    assert_read_quietly(model, odd, probabilities=False)


def test_a_treatment_that_turns_a_part_of_the_logit_round_is_not_the_label():
    def meant(m, b):
        base, effect = m.net(b[0])[:, :2].unbind(1)
        return base + effect * (2 * b[1] - 1), b[2]

    def step(m, b):
        logits, labels = meant(m, b)
        return by_logarithms(logits.sigmoid(), labels)

    def triples(seed):
        return batches(seed, pack=lambda b: (b["x"], b["keep"].float(), b["y"] % 2))

    assert_read_quietly(Stepping(step), meant, make_loader=triples, probabilities=False)


def test_the_critical_success_index_shows_the_scale_of_the_target():
    def meant(m, b):
        return estimate(m, b), b["value"] - 50

    assert_read_quietly(Stepping(lambda m, b: critical_success_index(*meant(m, b), threshold=0.0)), meant)


def test_an_accuracy_of_rounded_estimates_is_no_error_of_those():
    def pairs(seed):
        return batches(seed, pack=lambda b: (b["x"], b["y"].float()))

    model = Stepping(lambda m, b: (m.reg(b[0])[:, 0].round() == b[1]).float().mean())
    callback = RobustConformalCallback(task="regression")
    said = assert_read_as(model, lambda m, b: (m.reg(b[0])[:, 0], b[1]), callback, pairs, task="regression")[1]
    assert "knows no loss" in said[0]
