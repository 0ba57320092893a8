"""Cross-entropies by hand whose labels or logits carry no plain sign of what they are."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    mlp,
    question,
)
from tests.callback.capture.test_habits import estimate, plain
from tests.callback.capture.test_masks_and_leaks import said_in_validation
from tests.helpers import make_trainer

PRODUCTS = {
    "a minus": lambda z, t: -t * z.log_softmax(1),
    "a negative factor": lambda z, t: -0.25 * t * (1 - z.softmax(1)) ** 2 * z.log_softmax(1),
    "weights": lambda z, t: -torch.tensor([1.0, 30.0]) * t * z.log_softmax(1),
    "a quotient": lambda z, t: -t / 2 * z.log_softmax(1),
    "the chance of a miss": lambda z, t: (1 - t) * z.softmax(1),
}


@pytest.mark.parametrize("product", PRODUCTS)
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_two_one_hot_classes_are_never_swapped(product, smoothing):
    loader = changed_batches(y=lambda b, _: F.one_hot(b["keep"].long(), 2) * (1.0 - smoothing) + smoothing / 2)
    model = Stepping(lambda m, b: PRODUCTS[product](m.two(b["x"]), b["y"]).sum(), two=mlp(2))
    assert_read_quietly(model, lambda m, b: (m.two(b["x"]), b["keep"].long()), make_loader=loader)


def test_soft_labels_from_the_distance_to_each_class_are_not_swapped_by_a_minus():
    def step(m, b):
        distances = (b["y"][:, None] - torch.arange(2.0)).abs()
        return (-(-distances).softmax(1) * m.two(b["x"]).log_softmax(1)).sum()

    loader = changed_batches(y=lambda b, _: b["y"] % 2)
    assert_read_quietly(Stepping(step, two=mlp(2)), lambda m, b: (m.two(b["x"]), b["y"]), make_loader=loader)


COSTS = {
    "looked up": lambda y: (1 - torch.eye(2))[y],
    "another class": lambda y: y[:, None] != torch.arange(2),
    "a distance": lambda y: (y[:, None] - torch.arange(2)).abs(),
}


@pytest.mark.parametrize("costs", COSTS)
def test_the_costs_of_two_classes_are_not_taken_for_their_labels(costs):
    model = Stepping(lambda m, b: (COSTS[costs](b["y"]) * m.two(b["x"]).softmax(1)).sum(), two=mlp(2))
    assert_read_as(model, lambda m, b: (m.two(b["x"]), b["y"]), make_loader=changed_batches(y=lambda b, _: b["y"] % 2))


def test_two_classes_that_the_step_swaps_for_its_likelihood_stay_swapped():
    model = Stepping(lambda m, b: (F.one_hot(1 - b["y"], 2) * m.two(b["x"]).log_softmax(1)).sum(), two=mlp(2))
    loader = changed_batches(y=lambda b, _: b["y"] % 2)
    assert_read_quietly(model, lambda m, b: (m.two(b["x"]), 1 - b["y"]), make_loader=loader)


# Each makes the factor from one-hot labels, and from a mask that leaves out class 0.
MASKED_FACTORS = {
    "a minus": lambda t, real: -t * real,
    "smoothed before": lambda t, real: -(0.9 * t + 0.025) * real,
    "smoothed after": lambda t, real: t * real * 0.9 + 0.025,
    "filled": lambda t, real: t.masked_fill(~real, 0.25),
    "a repeated mask": lambda t, real: real.float().repeat(1, CLASSES) * t,
    "a weight of 0": lambda t, real: -t * torch.arange(CLASSES),
}


@pytest.mark.parametrize("factor", MASKED_FACTORS)
def test_a_mask_on_one_hot_labels_chooses_rows(factor):
    def step(m, b):
        target = MASKED_FACTORS[factor](F.one_hot(b["y"], CLASSES).float(), b["y"][:, None] > 0)
        return (target * m.net(b["x"]).log_softmax(1)).sum()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"])[b["y"] > 0], b["y"][b["y"] > 0]))


def test_a_loop_over_members_gets_its_warning_though_each_has_its_own_one_hot_labels():
    def step(m, b):
        return sum((F.one_hot(b["y"], CLASSES) * z.log_softmax(1)).sum() for z in m.net(b["seq"]).unbind(1))

    assert f"takes the first of {TOKENS} predictions" in said_in_validation(step)


def test_a_head_whose_loss_takes_the_logsumexp_is_a_head_too():
    def step(m, b):
        logits = m.net(b["x"])
        entropy = logits.logsumexp(1) - logits.gather(1, b["y"][:, None])[:, 0]
        return entropy.mean() + F.mse_loss(estimate(m, b), b["value"])

    assert "several plausible heads" in question(Stepping(step))


WITHOUT_SIGMOID = {
    "stable": lambda z, y: z.clamp(min=0) - z * y + (-z.abs()).exp().log1p(),
    "one softplus": lambda z, y: F.softplus(z) - z * y,
    "one for each class": lambda z, y: y * F.softplus(-z) + (1 - y) * F.softplus(z),
}


@pytest.mark.parametrize("loss", WITHOUT_SIGMOID)
def test_a_binary_loss_without_a_sigmoid_is_read_on_gated_logits(loss):
    def gated(m, b):
        return estimate(m, b) * m.gate(b["x"])[:, 0].sigmoid(), b["keep"].long()

    model = Stepping(lambda m, b: WITHOUT_SIGMOID[loss](*gated(m, b)).mean(), gate=mlp(1))
    assert_read_quietly(model, gated, probabilities=False)


@pytest.mark.parametrize("loss", WITHOUT_SIGMOID)
def test_a_margin_before_such_a_loss_gets_a_warning(loss):
    def step(m, b):
        labels = (b["teacher"] > 0).float()
        return WITHOUT_SIGMOID[loss](8 * (m.net(b["x"]) - 0.3 * labels), labels).mean()

    assert "depend on the target" in said_in_validation(step)


def test_tverskys_loss_may_leave_out_the_classes_that_an_example_lacks():
    def step(m, b):
        chances, one_hot = m.net(b["seq"]).softmax(2), F.one_hot(b["tags"], CLASSES) * b["real"][..., None]
        hits, misses = (chances * one_hot).sum(1), (chances * b["real"][..., None] * (1 - one_hot)).sum(1)
        return (hits / (hits + misses + 1)).masked_fill(one_hot.sum(1) == 0, 0).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["seq"])[b["real"]], b["tags"][b["real"]]))


@pytest.mark.parametrize("is_masked_first", [False, True], ids=["masked after", "masked before"])
def test_a_focal_loss_that_nll_loss_picks_may_be_masked(is_masked_first):
    def step(m, b):
        chances = m.net(b["seq"]).mT.softmax(1)
        losses = (1 - chances) ** 2 * chances.log()
        if is_masked_first:
            return F.nll_loss(losses * b["real"][:, None], b["tags"])
        return (F.nll_loss(losses, b["tags"], reduction="none") * b["real"]).sum()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["seq"])[b["real"]], b["tags"][b["real"]]))


@pytest.mark.parametrize("size", [1, CLASSES, 7])
def test_a_loop_over_examples_multiplies_each_by_its_one_hot_label(size):
    def step(m, b):
        rows = zip(m.net(b["x"]), b["y"], strict=True)
        return -sum((F.one_hot(label, CLASSES) * logits.log_softmax(0)).sum() for logits, label in rows)

    def make_loader(seed):
        return batches(seed, size, count=8 * size + 21)

    assert_read_quietly(Stepping(step), plain, make_loader=make_loader)


def test_a_test_step_without_a_loss_gets_a_warning_if_validation_masked_its_one_hot_labels():
    def step(m, b):
        return -((F.one_hot(b["y"], CLASSES) * m.net(b["x"]).log_softmax(1)).sum(1) * b["keep"]).sum()

    model = Stepping(step, test=lambda m, b: m.net(b["x"]))
    trainer = make_trainer(RobustConformalCallback())
    trainer.validate(model, batches(), verbose=False)
    with pytest.warns(UserWarning, match="no loss shows which rows count"):
        trainer.test(model, batches(1), verbose=False)
