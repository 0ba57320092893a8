"""A user's own loss or metric class, which masks its arguments."""

import pytest
import torch
import torch.nn.functional as F
from torchmetrics import Metric

from tests.callback.capture.steps import CLASSES, Stepping, assert_read_quietly, batches, changed_batches, mlp
from tests.callback.capture.test_critics import WeighedLoss, by_hand
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import values


def masked_error(preds, target, keep):
    return (preds[keep] - target[keep]).abs().sum() if keep.any() else torch.zeros(())


class AsLoss(torch.nn.L1Loss):
    def __init__(self, error):
        super().__init__()
        self.error = error

    def forward(self, *arguments):
        return self.error(*arguments)


class AsMetric(Metric):
    full_state_update = False

    def __init__(self, error):
        super().__init__()
        self.error = error
        self.add_state("total", torch.zeros(()), "sum")

    def update(self, *arguments):
        self.total += self.error(*arguments)

    def compute(self):
        return self.total


def kept_values(m, b):
    return [side[b["keep"]] for side in values(m, b)]


@pytest.mark.parametrize("kind", [AsLoss, AsMetric])
@pytest.mark.parametrize("empty_batch", [None, 0, 2])
def test_the_mask_within_a_class_holds_though_the_step_shows_no_loss(kind, empty_batch):
    def step(m, b):
        m.log("error", m.judge(*values(m, b), b["keep"]), batch_size=1)

    loader = changed_batches(keep=lambda b, index: b["keep"] & (index != empty_batch))
    assert_read_quietly(Stepping(step, judge=kind(masked_error)), kept_values, make_loader=loader)


@pytest.mark.parametrize("kind", [AsLoss, AsMetric])
def test_it_warns_of_a_masked_error_beside_a_class_that_gets_all_rows(kind):
    def step(m, b):
        sides = values(m, b)
        m.judge(*sides)
        masked_error(*sides, b["keep"])

    model = Stepping(step, judge=kind(lambda preds, target: torch.tensor(len(preds))))
    assert "counts other rows" in validate(model)[1][0]


class Looping(torch.nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.body, self.loss = mlp(1), loss

    def forward(self, x, target):
        return sum(self.loss(*row) for row in zip(self.body(x)[:, 0], target, strict=True))


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("size", [1, 4])
def test_a_model_may_loop_over_rows_with_a_loss_that_has_parameters(is_compiled, size):
    net = Looping(WeighedLoss(F.l1_loss))
    model = Stepping(
        lambda m, b: m.net(b["x"], b["value"]), net=torch.compile(net, backend="eager") if is_compiled else net
    )

    def meant(m, b):
        return net.body(b["x"]), b["value"]

    assert_read_quietly(model, meant, make_loader=lambda seed: batches(seed, size, count=43))


def test_a_few_tags_that_rise_from_0_to_1_are_no_ordinal_levels():
    def tagged(m, b):
        return m.net(b["seq"][:, :CLASSES]), b["tags"]

    rising = torch.tensor([0, 0, 1, 1]).expand(50, -1)
    loader = changed_batches(tags=lambda b, index: b["tags"][:, :CLASSES] if index else rising)
    model = Stepping(lambda m, b: m.log("entropy", m.judge(*tagged(m, b)), batch_size=1), judge=AsLoss(by_hand))
    assert_read_quietly(model, lambda m, b: [side.flatten(0, 1) for side in tagged(m, b)], make_loader=loader)
