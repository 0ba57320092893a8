"""A penalty on the output, beside a masked loss, neither makes labels of the mask nor brings masked rows back."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torchmetrics.functional import accuracy, mean_squared_error

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    WIDTH,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    mlp,
    our_warnings,
    proposed_callbacks,
    question,
)
from tests.helpers import make_trainer


def triples(target):
    return lambda seed: batches(seed, pack=lambda b: (b["x"], b[target], b["keep"]))


def test_the_mask_of_a_likelihood_beside_a_bonus_for_entropy_is_no_label():
    def density(m, b):
        mean, log_variance = torch.cat([m.reg(b[0]), m.spread(b[0])], dim=1).unbind(1)
        return D.Normal(50 + mean, (log_variance / 2).exp())

    def step(m, b):
        normal = density(m, b)
        return -(normal.log_prob(b[1]) * b[2]).sum() / b[2].sum() - 0.01 * normal.entropy().mean()

    def meant(m, b):
        normal = density(m, b)
        return torch.stack([normal.mean, normal.stddev], dim=1)[b[2]], b[1][b[2]]

    assert_read_quietly(Stepping(step, spread=mlp(1)), meant, make_loader=triples("value"), score="normalized")


@pytest.mark.parametrize(
    "loss",
    [
        lambda logits, y: F.cross_entropy(logits, y, reduction="none"),
        lambda logits, y: -D.Categorical(logits=logits).log_prob(y),
        lambda logits, y: -logits.log_softmax(1).gather(1, y[:, None])[:, 0],
        lambda logits, y: -(F.one_hot(y, 4) * logits.log_softmax(1)).sum(1),
    ],
)
def test_rows_that_get_an_entropy_for_want_of_a_label_do_not_count(loss):
    def step(m, b):
        logits = m.net(b[0])
        entropy = -(logits.softmax(1) * logits.log_softmax(1)).sum(1)
        return torch.where(b[2], loss(logits, b[1]), entropy).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b[0])[b[2]], b[1][b[2]]), make_loader=triples("y"))


@pytest.mark.parametrize(
    ("other_branch", "counts_all"), [(lambda out, y: out.square(), False), (lambda out, y: out * y, True)]
)
def test_the_other_branch_counts_only_if_it_has_the_target(other_branch, counts_all):
    def step(m, b):
        output = m.reg(b[0])[:, 0]
        return torch.where(~b[2], other_branch(output, b[1]), (output - b[1]).square()).mean()

    def meant(m, b):
        counted = b[2] | counts_all
        return m.reg(b[0])[counted], b[1][counted]

    assert_read_quietly(Stepping(step), meant, make_loader=triples("value"))


def reconstruction(m, b):
    return (m.decoder(b["x"]) - b["x"]).square().mean()


def test_a_functional_metric_within_the_loss_makes_a_second_head():
    def step(m, b):
        return mean_squared_error(m.reg(b["x"])[:, 0], b["value"]) + reconstruction(m, b)

    assert len(proposed_callbacks(question(Stepping(step, decoder=mlp(WIDTH))))) == 2


def test_a_reconstruction_is_not_taken_silently_beside_a_metric_on_labels():
    def step(m, b):
        m.log("accuracy", accuracy(m.net(b["x"]), b["y"], "multiclass", num_classes=4), batch_size=1)
        return reconstruction(m, b)

    with our_warnings() as said:
        make_trainer(RobustConformalCallback()).validate(Stepping(step, decoder=mlp(WIDTH)), batches(), verbose=False)
    assert any("another entry of the batch, which may be the target" in message for message in said)


@pytest.mark.parametrize("place", [1, 2])
def test_a_loss_of_torch_on_a_later_entry_than_an_error_by_hand_gets_a_warning(place):
    def step(m, b):
        output = m.reg(b[0])[:, 0]
        return F.mse_loss(output, b[place]) + (output - b[3 - place]).abs().mean()

    def loader(seed):
        return batches(seed, pack=lambda b: (b["x"], b["value"], b["scale"]))

    _, said = assert_read_as(Stepping(step), lambda m, b: (m.reg(b[0])[:, 0], b[place]), make_loader=loader)
    assert {"may be the target" in message for message in said} == ({True} if place == 2 else set())
