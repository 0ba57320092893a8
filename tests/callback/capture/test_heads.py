"""Models whose predictions are not one layer's output: towers, gates, ensembles and loops over labels."""

import pytest
import torch
import torch.nn.functional as F
from torchmetrics.functional.classification import binary_accuracy, binary_auroc

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    TOKENS,
    Stepping,
    assert_read_quietly,
    batches,
    changed_batches,
    meant_rows,
    mlp,
)
from tests.callback.capture.test_habits import CE, plain, unscaled
from tests.callback.capture.test_masks_and_leaks import said_in_validation
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer


def test_a_loop_over_the_members_of_an_ensemble_gets_a_warning():
    said = said_in_validation(lambda m, b: sum(CE(logits, b["y"]) for logits in m.net(b["seq"]).unbind(1)))
    assert f"takes the first of {TOKENS} predictions" in said


def test_sampled_negatives_get_a_warning():
    def step(m, b):
        logits = m.reg(b["seq"])[..., 0]  # the first candidate is the right one
        return CE(logits, torch.zeros(len(logits), dtype=torch.long))

    assert "a constant for a target" in said_in_validation(step)


@pytest.mark.parametrize("options", [{}, {"task": "multilabel"}])
def test_a_loop_over_labels_is_read_as_one_loss_on_all(options):
    def meant(m, b):
        return m.net(b["x"]), (b["teacher"] > 0).float()

    def step(m, b):
        logits = m.net(b["x"])
        return sum(F.binary_cross_entropy_with_logits(logits[:, one], b["y"][:, one]) for one in (2, 0, 3, 1))

    model = Stepping(step, predict=lambda m, b: m.net(b["x"]))
    loader = changed_batches(y=lambda b, _: (b["teacher"] > 0).float())
    callback = RobustConformalCallback(**options)
    make_trainer(callback).validate(model, loader(0), verbose=False)
    make_trainer(callback).predict(model, loader(1))
    expected = calibrate(*meant_rows(model, meant, loader(0)), task="multilabel", rho=callback.predictor.rho)
    assert callback.predictor.threshold == pytest.approx(expected.threshold)
    assert torch.equal(torch.cat(callback.predicted_sets), expected(meant_rows(model, meant, loader(1))[0]))


SIMILARITIES = {
    "dot product": lambda left, right: (left * right).sum(dim=1),
    "cosine": lambda left, right: 5 * F.cosine_similarity(left, right),
    "distance": lambda left, right: 1 - (left - right).norm(dim=1),
    "product of matrices": lambda left, right: torch.bmm(left[:, None], right[..., None]).flatten(),
}


JUDGES = {
    "a flag": (lambda b: b["keep"], F.binary_cross_entropy_with_logits),
    "a high rating": (lambda b: b["y"] >= 2, F.binary_cross_entropy_with_logits),
    "the same class": (lambda b: b["y"] == b["tags"][:, 0], F.binary_cross_entropy_with_logits),
    "their place": (lambda b: torch.arange(len(b["y"])) < 20, F.binary_cross_entropy_with_logits),
    "a metric": (lambda b: b["keep"], binary_accuracy),
}


@pytest.mark.parametrize(
    ("similarity", "judge"),
    [*((name, "a flag") for name in SIMILARITIES), *(("dot product", name) for name in list(JUDGES)[1:])],
)
def test_the_similarity_of_two_towers_is_one_binary_logit(similarity, judge):
    label_of, loss = JUDGES[judge]

    def meant(m, b):
        return SIMILARITIES[similarity](m.net(b["x"]), m.other(b["seq"][:, 0])), label_of(b).long()

    def step(m, b):
        logits, labels = meant(m, b)
        return loss(logits, labels.float())

    assert_read_quietly(Stepping(step, other=mlp(4)), meant, probabilities=False)


def gated(m, b):
    return m.reg(b["x"])[:, 0] * m.gate(b["x"])[:, 0].sigmoid() / 100 + 0.5  # logits that look like probabilities


def routed(m, b):
    return torch.where(b["real"][:, 2], m.reg(b["x"])[:, 0], m.gate(b["x"])[:, 0])


def picked(m, b):
    return m.net(b["x"])[torch.arange(len(b["x"])), b["tags"][:, 0]]


@pytest.mark.parametrize(
    ("logit", "judge"),
    [(gated, F.binary_cross_entropy_with_logits), (picked, F.binary_cross_entropy_with_logits), (routed, binary_auroc)],
)
def test_a_logit_that_is_gated_or_routed_is_one_binary_logit(logit, judge):
    def meant(m, b):
        return logit(m, b), b["keep"].long()

    def step(m, b):
        return judge(logit(m, b), b["keep"].long() if judge is binary_auroc else b["keep"].float())

    model = Stepping(step, predict=logit, gate=mlp(1))
    assert_read_quietly(model, meant, probabilities=False)
    if logit is not picked:  # which gets sets for all its columns
        assert_predicts(model, RobustConformalCallback(), lambda m, b: [logit(m, b)])


@pytest.mark.parametrize("is_gate_first", [False, True])
def test_the_order_of_a_head_and_its_attention_does_not_change_the_task(is_gate_first):
    def step(m, b):
        first, second = (layer(b["seq"]) for layer in ([m.reg, m.net] if is_gate_first else [m.net, m.reg]))
        attention, logits = (first, second) if is_gate_first else (second, first)
        pooled = torch.bmm(attention.softmax(dim=1).mT, logits)[:, 0]
        return F.binary_cross_entropy_with_logits(pooled, (b["teacher"] > 0).float())

    callback = RobustConformalCallback()
    make_trainer(callback).validate(Stepping(step), batches(), verbose=False)
    assert callback.predictor.task == "multilabel"


@pytest.mark.parametrize(
    ("judge", "meant"),
    [(lambda preds, y: (preds - y).abs().mean(), unscaled), (lambda z, y: (z.argmax(1) == y).sum(), plain)],
    ids=["an error", "an accuracy"],
)
def test_predictions_that_the_step_makes_twice_are_no_two_members(judge, meant):
    def step(m, b):
        preds, target = meant(m, b)
        return judge(preds + 0, target), judge(preds + 0, target)

    assert_read_quietly(Stepping(step), meant)
