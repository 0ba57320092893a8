"""Predictions that would be others for other targets, though the graph shows none of the usual ways."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.callback.capture.steps import (
    CLASSES,
    WIDTH,
    Stepping,
    assert_draws_no_random_numbers,
    assert_read_as,
    assert_read_quietly,
    batches,
    question,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import estimate, plain, values


def written(values, index, new):
    values = values.clone()
    values[index] = new
    return values


class Head(nn.Module):
    """It takes the labels, as a head with a margin does."""

    def __init__(self, change):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(CLASSES, WIDTH))
        self.change = change

    def forward(self, features, labels):
        return self.change(F.linear(features, self.weight), labels)


MARGINS = {
    "for one class": lambda z, y: torch.cat([z[:, :1] - (y == 0)[:, None].float(), z[:, 1:]], dim=1),
    "a class ruled out": lambda z, y: written(z, (y > 1, 0), -1.0),
    "a temperature": lambda z, y: z * (1 + (y == 2))[:, None],
}


@pytest.mark.parametrize("margin", MARGINS.values(), ids=MARGINS)
def test_logits_are_taken_before_a_test_of_the_label_changes_them(margin):
    model = Stepping(lambda m, b: F.cross_entropy(margin(*plain(m, b)), b["y"]))
    assert "depend on the target" in assert_read_as(model, plain)[1][0]


@pytest.mark.parametrize("margin", MARGINS.values(), ids=MARGINS)
def test_it_asks_where_a_head_gives_only_the_changed_logits(margin):
    model = Stepping(lambda m, b: F.cross_entropy(m.head(b["x"], b["y"]), b["y"]), head=Head(margin))
    assert "depend on the target" in question(model)


CORRECTIONS = {
    "filled": lambda p, y: p.masked_fill(y > 55, 55),
    "looked up": lambda p, y: p + torch.tensor([0.0, 5.0])[(y > 50).long()],
    "in the order of the targets": lambda p, y: written(p, y.argsort(), p.sort().values),
}


@pytest.mark.parametrize("correct", CORRECTIONS.values(), ids=CORRECTIONS)
def test_an_estimate_that_is_corrected_by_its_target_gets_a_warning(correct):
    model = Stepping(lambda m, b: F.mse_loss(correct(estimate(m, b), b["value"]), b["value"]))
    assert "depend on the target" in assert_read_as(model, values)[1][0]


def padded(seed):
    return batches(seed, pack=lambda b: {"x": b["seq"], "y": b["tags"].masked_fill(~b["real"], -100)})


TOKEN_LOSSES = {
    "blanked": lambda z, y: F.cross_entropy(written(z, y < 0, 0.0).mT, y),
    "by class": lambda z, y: sum(F.cross_entropy(z[y == label], y[y == label]) for label in range(CLASSES)),
    "masked logarithms": lambda z, y: F.nll_loss((z.log_softmax(-1) * (y >= 0)[..., None]).mT, y.clamp(min=0)),
    "weighted logarithms": lambda z, y: F.nll_loss((z.log_softmax(-1) * (1 + (y == 1))[..., None]).mT, y),
}


@pytest.mark.parametrize("loss", TOKEN_LOSSES.values(), ids=TOKEN_LOSSES)
def test_labels_that_mask_or_weigh_tokens_are_no_leak(loss):
    def meant(m, b):
        return m.net(b["x"])[b["y"] >= 0], b["y"][b["y"] >= 0]

    assert_read_quietly(Stepping(lambda m, b: loss(*plain(m, b))), meant, make_loader=padded)


def test_a_mask_of_examples_without_any_label_is_no_leak():
    def step(m, b):
        labels = (b["teacher"] > 0.6).float()
        has_label = labels.any(dim=1, keepdim=True)
        losses = F.binary_cross_entropy_with_logits(m.net(b["x"]) * has_label, labels, reduction="none")
        return (losses * has_label).mean()

    assert validate(Stepping(step), rho=0)[1] == []


def test_the_largest_label_may_be_read_before_classes_are_ruled_out():
    def meant(m, b):
        assert int(b["y"].max()) < CLASSES
        logits = m.net(b["x"]) + b["teacher"]
        logits[b["real"][:, 1:]] = -5
        return logits, b["y"]

    said = assert_read_as(Stepping(lambda m, b: F.cross_entropy(*meant(m, b))), plain)[1]
    assert not any("depend on the target" in warning for warning in said)


def test_the_trial_draws_no_random_numbers():
    def step(m, b):
        logits = F.gumbel_softmax(m.net(b["x"]) * (b["y"] >= 0)[:, None])
        return F.cross_entropy(logits, b["y"])

    assert_draws_no_random_numbers(step, batches())
