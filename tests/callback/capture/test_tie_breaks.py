"""Steps with two readings, in which a single rule or option tells which is meant."""

import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    WIDTH,
    Stepping,
    assert_read_quietly,
    batches,
    mlp,
    question,
)
from tests.callback.capture.test_habits import estimate, plain, values
from tests.callback.capture.test_own_losses import one_hot, pinball


def mean_and_spread(m, b):
    outputs = m.net(b["x"])
    return torch.stack([outputs[:, 0], outputs[:, 1].exp()], dim=1), b["value"]


def logs_likelihood_and_error(m, b):
    outputs = m.net(b["x"])
    mean, spread = outputs[:, 0], outputs[:, 1].exp()
    m.log("error", (mean - b["value"]).abs().mean())
    m.log("likelihood", D.Normal(mean, spread).log_prob(b["value"]).mean())


def test_a_likelihood_comes_before_an_error_of_its_mean():
    assert_read_quietly(Stepping(logs_likelihood_and_error), mean_and_spread, score="normalized")


def test_a_score_without_a_spread_takes_only_the_mean_of_a_likelihood():
    def meant(m, b):
        return m.net(b["x"])[:, 0], b["value"]

    callback = RobustConformalCallback(score="absolute")
    assert_read_quietly(Stepping(logs_likelihood_and_error), meant, callback=callback)


def test_quantiles_come_before_an_error_of_their_middle():
    def meant(m, b):
        return m.ends(b["x"]), b["value"]

    def step(m, b):
        ends, target = meant(m, b)
        m.log("error", (ends.mean(1) - target).abs().mean())
        m.log("pinball", pinball(target[:, None] - ends, torch.tensor([0.05, 0.95])).mean())

    assert_read_quietly(Stepping(step, ends=mlp(2)), meant, score="cqr")


def test_the_centre_of_a_student_without_a_mean_is_its_location():
    def step(m, b):
        outputs = m.net(b["x"])
        return -D.StudentT(0.8, outputs[:, 0], outputs[:, 1].exp()).log_prob(b["value"]).mean()

    assert_read_quietly(Stepping(step), mean_and_spread, score="normalized")


def test_returned_predictions_choose_among_heads():
    def step(m, b):
        logits, labels = plain(m, b)
        return {"loss": F.cross_entropy(logits, labels) + F.mse_loss(*values(m, b)), "preds": logits}

    assert_read_quietly(Stepping(step), plain)


def by_halves(m, b):
    preds = estimate(m, b)
    return F.l1_loss(preds[::2], b["value"][::2]) + F.l1_loss(preds[1::2], b["scale"][1::2])


def test_parts_of_a_loss_on_two_targets_are_not_pooled():
    assert "several targets" in question(Stepping(by_halves))


def test_a_target_key_chooses_among_losses():
    def meant(m, b):
        return estimate(m, b)[1::2], b["scale"][1::2]

    assert_read_quietly(Stepping(by_halves), meant, callback=RobustConformalCallback(target_key="scale"))


def test_returned_logits_without_the_margin_need_no_warning():
    def step(m, b):
        logits, labels = plain(m, b)
        return {"loss": F.cross_entropy(30 * (logits - 0.3 * one_hot(labels)), labels), "preds": logits}

    assert_read_quietly(Stepping(step), plain)


class OutsideLoss(nn.MSELoss):
    """It takes a target with its weights, and works where nothing can be traced."""

    def forward(self, preds, target):
        return torch.tensor(abs(preds.numpy() - target[0].numpy()).mean())


def test_a_loss_class_may_take_its_target_with_weights():
    model = Stepping(lambda m, b: m.loss(estimate(m, b), (b["value"], None)), loss=OutsideLoss())
    assert_read_quietly(model, values)


class OutsideCRF(nn.Module):
    def forward(self, emissions, tags):
        return torch.tensor(emissions.numpy().sum() + tags.numpy().sum())


def test_a_crf_that_cannot_be_traced_is_refused_by_the_name_of_its_class():
    model = Stepping(lambda m, b: m.crf(m.net(b["seq"]), b["tags"]), crf=OutsideCRF())
    assert "does not support a CRF" in question(model, target_key="tags")


def test_survival_that_cannot_be_traced_is_refused_by_the_names_in_the_batch():
    model = Stepping(lambda m, b: torch.tensor(estimate(m, b).numpy() @ b["duration"].numpy()))
    loader = batches(pack=lambda b: {"x": b["x"], "duration": b["value"], "event": b["keep"]})
    assert "does not support survival" in question(model, loader)


def test_a_squeezed_last_example_keeps_its_several_targets():
    def step(m, b):
        return F.mse_loss(m.net(b["x"]).squeeze(), b["teacher"].squeeze())

    def meant(m, b):
        return m.net(b["x"]).flatten(), b["teacher"].flatten()

    model = Stepping(step, net=nn.Sequential(nn.Linear(WIDTH, CLASSES)))
    assert_read_quietly(model, meant, make_loader=lambda seed: batches(seed, count=201))


def test_a_class_of_weight_0_stays_out_after_the_first_batches():
    def meant(m, b):
        return [side[b["y"] != 0] for side in plain(m, b)]

    model = Stepping(lambda m, b: F.cross_entropy(*plain(m, b), torch.tensor([0.0, 1, 1, 1])))
    assert_read_quietly(model, meant, make_loader=lambda seed: batches(seed, size=20))
