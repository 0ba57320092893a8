"""A head with weights of its own may compute its loss when it is given labels, and give its logits when it is not."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    mlp,
    our_warnings,
)
from tests.callback.capture.test_habits import plain
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer


class CosineHead(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(CLASSES, HIDDEN))

    def forward(self, features, labels=None):
        logits = 8 * F.linear(F.normalize(features), F.normalize(self.weight))
        return logits if labels is None else F.cross_entropy(logits, labels)


def logits(m, b):
    return m.head(m.body(b["x"]))


def meant(m, b):
    return logits(m, b), b["y"]


def within(m, b):
    return m.head(m.body(b["x"]), b["y"])


def outside(m, b):
    return F.cross_entropy(*meant(m, b))


def with_head(step, **steps):
    return Stepping(step, **steps, body=mlp(HIDDEN), head=CosineHead())


@pytest.mark.parametrize("finish", [torch.clone, lambda scores: scores.softmax(1), lambda scores: scores.argmax(1)])
def test_predict_does_not_scale_the_logits_twice(finish):
    model = with_head(within, predict=lambda m, b: finish(logits(m, b)))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [logits(m, b)])


def test_a_test_step_may_compute_the_loss_outside():
    assert_read_quietly(with_head(within, test=outside), meant)


def test_a_test_step_that_alone_computes_the_loss_within_is_not_converted():
    _, said = assert_read_as(with_head(outside, test=within), meant)
    assert ["taken within ['head']" in message for message in said] == [True]


def through_flat_view(cosines, labels):
    logits = cosines.clone()
    logits.view(-1)[torch.arange(len(labels)) * CLASSES + labels] -= 0.35
    return logits


def by_distance_of_numbers(cosines, labels):
    return cosines - 0.35 * ((labels[:, None] - torch.arange(CLASSES)).abs() < 0.5)


def by_splicing(cosines, labels):
    rows = zip(cosines, labels.tolist(), strict=True)
    return torch.stack([torch.cat([row[:at], row[at : at + 1] - 0.35, row[at + 1 :]]) for row, at in rows])


def by_rows_of_identity(cosines, labels):
    return cosines - 0.35 * torch.eye(CLASSES).index_select(0, labels)


@pytest.mark.parametrize("margin", [through_flat_view, by_distance_of_numbers, by_splicing, by_rows_of_identity])
def test_a_margin_in_any_spelling_is_left_out_with_a_warning(margin):
    model = Stepping(lambda m, b: F.cross_entropy(margin(m.net(b["x"]), b["y"]), b["y"]))
    _, said = assert_read_as(model, plain)
    assert "depend on the target" in said[0]


def test_a_checkpoint_that_does_not_say_where_the_scale_starts_gets_a_warning():
    model, trainer = with_head(within, predict=logits), make_trainer(RobustConformalCallback(rho=0))
    trainer.validate(model, batches(), verbose=False)
    state = trainer.callbacks[0].state_dict()
    del state["reading"]["is_within_heads"]
    callback = RobustConformalCallback()
    callback.load_state_dict(state)
    with our_warnings() as said:
        make_trainer(callback).predict(model, batches())
    assert "If the head does that too, validate again" in said[0]
