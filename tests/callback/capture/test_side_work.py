"""What a step does beside its loss, such as weighing or averaging it, is no comparison."""

import pytest
import torch
from torchmetrics import MeanMetric, Metric

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    Stepping,
    assert_read_quietly,
    batches,
    changed_batches,
    our_warnings,
)
from tests.callback.capture.test_habits import MSE, estimate, plain, values
from tests.helpers import make_trainer


def without_usual_target(seed):
    return changed_batches(y=lambda b, _: None)(seed)


@pytest.mark.parametrize("count", [0, 1])
def test_a_loss_that_is_weighed_by_a_count_is_no_logit_with_its_label(count):
    def step(m, b):
        loss = (estimate(m, b) - b["value"]).abs().mean()
        return (torch.stack([loss]) * torch.tensor([count])).sum()

    assert_read_quietly(Stepping(step), values, make_loader=without_usual_target)


def test_noise_in_the_predictions_is_no_other_scale():
    def step(m, b):
        return MSE((estimate(m, b) + torch.randn(3, 1)).mean(dim=0), b["value"])

    model = Stepping(step)
    trainer = make_trainer(RobustConformalCallback(rho=0))
    with our_warnings() as said:
        trainer.validate(model, batches(), verbose=False)
        trainer.test(model, batches(1), verbose=False)
    assert said == []


class Meter(Metric):
    def update(self, value, weight):
        self.total = (value * weight).sum()

    def compute(self):
        return self.total


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize(
    "average",
    [
        lambda m, b, errors: m.mean.update(errors, b["scale"]),
        lambda m, b, errors: m.meter.update(errors.mean(), torch.tensor(len(errors))),
    ],
)
def test_a_metric_that_averages_the_loss_does_not_compare_it_with_its_weight(average):
    def step(m, b):
        average(m, b, (estimate(m, b) - b["value"]).square())

    assert_read_quietly(Stepping(step, mean=MeanMetric(), meter=Meter()), values, make_loader=without_usual_target)


def test_a_concordance_beside_an_error_is_no_ordinal_loss():
    def step(m, b):
        preds, target = values(m, b)
        return (preds - target).square().mean(), (preds[:, None] > preds) == (target[:, None] > target)

    assert_read_quietly(Stepping(step), values)


@pytest.mark.parametrize("dims", [(0, 1), (1,)])
def test_an_image_without_positives_counts_though_dice_weighs_it_by_0(dims):
    def step(m, b):
        chances = m.reg(b["seq"])[..., 0].sigmoid()
        dice = 2 * (chances * b["y"]).sum(dims, keepdim=True) / (chances + b["y"]).sum(dims, keepdim=True)
        return ((1 - dice) * (b["y"].sum(dims, keepdim=True) > 0)).mean()

    def meant(m, b):
        return m.reg(b["seq"]).flatten(), b["y"].flatten().long()

    loader = changed_batches(y=lambda b, index: (b["tags"] == 0).float() * (index != 1))
    assert_read_quietly(Stepping(step), meant, make_loader=loader, probabilities=False)


LIKE_SURVIVAL = {
    "a Lorenz curve": lambda preds, target: preds.exp()[target.argsort()].cumsum(0),
    "a ranking loss": lambda preds, target: (preds - preds[:, None]).exp().log1p() * (target[:, None] > target),
    "a check of calibration": lambda preds, target: torch.distributions.Normal(preds, 1.0).cdf(target).log(),
}


@pytest.mark.parametrize("statistic", LIKE_SURVIVAL)
def test_a_statistic_beside_the_loss_is_no_survival_analysis(statistic):
    def step(m, b):
        preds, target = values(m, b)
        m.log("statistic", LIKE_SURVIVAL[statistic](preds, target).mean())
        m.log("val_loss", (preds - target).abs().mean())

    assert_read_quietly(Stepping(step), values)


def test_a_sum_of_chances_up_to_the_label_is_no_sum_of_hazards():
    def step(m, b):
        logits, labels = plain(m, b)
        m.log("rank", logits.softmax(1).cumsum(1).gather(1, labels[:, None]).mean())
        return -logits.log_softmax(1).gather(1, labels[:, None]).mean()

    assert_read_quietly(Stepping(step), plain)


def test_a_chance_of_the_target_without_a_logarithm_is_no_censoring():
    def step(m, b):
        density = torch.distributions.Normal(estimate(m, b), 1.0)
        m.log_dict({"nll": -density.log_prob(b["value"]).mean(), "below": density.cdf(b["value"]).mean()})

    assert_read_quietly(Stepping(step), values)
