"""A plan is made from the first batch, which may be unlike the others."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from tests.callback.capture.steps import Stepping, assert_read_as, batches, changed_batches
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import CE, MSE, estimate, kept, plain, values
from tests.callback.capture.test_own_losses import one_hot


class PoissonLoss(nn.modules.loss._Loss):
    def forward(self, out, target, mask):
        return ((out.exp() - target * out) * mask).sum()


def returns_all_rows(m, b):
    logits, labels = plain(m, b)
    return {"loss": (CE(logits, labels, reduction="none") * b["keep"]).sum(), "preds": logits, "target": labels}


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda m, b: MSE(estimate(m, b) * b["keep"], b["padded"]), "If those are padding"),
        (lambda m, b: m.poisson(*values(m, b), b["keep"]), "masks its loss"),
        (returns_all_rows, "leaves some out"),
    ],
)
@pytest.mark.parametrize("idle_batches", [1, 3])
def test_a_mask_that_is_idle_at_first_still_gets_its_warning(step, cause, idle_batches):
    def keep(b, index):
        return b["keep"] | (index < idle_batches)

    loader = changed_batches(keep=keep, padded=lambda b, index: b["value"] * keep(b, index))
    (warning,) = validate(Stepping(step, poisson=PoissonLoss()), loader(0))[1]
    assert cause in warning


def test_a_first_batch_of_which_no_row_counts_is_no_reason_to_count_all():
    model = Stepping(lambda m, b: (m.net(b["x"]).log_softmax(1) * (one_hot(b["y"]) * b["keep"][:, None])).sum())
    loader = changed_batches(keep=lambda b, index: b["keep"] & (index > 0))
    assert assert_read_as(model, kept, make_loader=loader)[1] == []


def test_a_first_batch_of_one_may_be_squeezed():
    def loader(seed):
        first, *others = batches(seed)
        return DataLoader([{key: part[:1] for key, part in first.items()}, *others], batch_size=None)

    model = Stepping(lambda m, b: CE(m.net(b["x"]).squeeze(), b["y"].squeeze()))
    assert assert_read_as(model, plain, make_loader=loader)[1] == []


def test_a_later_batch_with_only_a_side_term_is_left_out():
    def step(m, b):
        logits, labels = plain(m, b)
        return MSE(logits, b["teacher"]) + (0 if m.index == 2 else CE(logits, labels))

    assert assert_read_as(Stepping(step), lambda m, b: None if m.index == 2 else plain(m, b))[1] == []


@pytest.mark.parametrize(
    "meant",
    [
        lambda m, b: (estimate(m, b) * b["value"].std().item(), b["value"]),
        lambda m, b: (estimate(m, b), b["value"] / float(b["value"].max())),
        lambda m, b: (estimate(m, b) + b["value"].numpy().mean().item(), b["value"]),
        lambda m, b: (estimate(m, b), torch.log(b["value"]) if m.index % 2 else b["value"]),
    ],
)
def test_a_regression_on_another_scale_in_each_batch_gets_a_warning(meant):
    (warning,) = validate(Stepping(lambda m, b: F.l1_loss(*meant(m, b))))[1]
    assert "scales each batch in its own way" in warning
