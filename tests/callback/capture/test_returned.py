"""What a step returns comes first. Its loss still shows whether all of those rows count."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_as, assert_read_quietly, batches, changed_batches
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import CE, MSE, estimate, kept, plain, without_class_0
from tests.callback.capture.test_own_losses import assert_predicts, pinball, with_values_as_y


def returning(make_preds, loss, target=None):
    def step(m, b):
        preds = make_preds(m, b)
        return {"loss": loss(preds, b), "preds": preds, "target": None if target is None else b[target]}

    return step


def per_token(m, b):
    return m.net(b["seq"])


def logits(m, b):
    return m.net(b["x"])


def next_tags(b):
    return F.pad(b["tags"], (0, 1), value=-100)[:, 1:]


LEAVING_ROWS_OUT = {
    "a shift by padding": returning(per_token, lambda z, b: CE(z.mT, next_tags(b)), "tags"),
    "labels set to -100": returning(logits, lambda z, b: CE(z, b["y"].masked_fill(~b["keep"], -100)), "y"),
    "a class of weight 0": returning(logits, lambda z, b: CE(z, b["y"], torch.tensor([0.0, 1, 1, 1])), "y"),
    "another pass": lambda m, b: {"loss": CE(*kept(m, b)), "preds": logits(m, b), "target": b["y"]},
    "another pass, no target": lambda m, b: {"loss": CE(*kept(m, b)), "preds": logits(m, b)},
}


@pytest.mark.parametrize("case", LEAVING_ROWS_OUT)
def test_a_loss_that_counts_fewer_rows_gets_a_warning(case):
    (warning,) = validate(Stepping(LEAVING_ROWS_OUT[case]))[1]
    assert "leaves some out" in warning


def test_weights_leave_no_row_out():
    step = returning(logits, lambda z, b: (CE(z, b["y"], reduction="none") * b["scale"]).mean(), "y")
    assert assert_read_as(Stepping(step), plain)[1] == []


@pytest.mark.parametrize("target", [None, "tags"])
def test_the_ignored_class_holds_for_logits_that_are_returned_in_another_arrangement(target):
    def step(m, b):
        scores = per_token(m, b)
        loss = CE(scores.flatten(0, 1), b["y"].flatten(), ignore_index=0)
        return {"loss": loss, "preds": scores.mT, "target": target and b["y"]}

    loader = changed_batches(y=lambda b, _: b["tags"])
    assert assert_read_as(Stepping(step), without_class_0, make_loader=loader)[1] == []


def test_predictions_whose_loss_takes_another_target_get_a_warning():
    def step(m, b):
        out = logits(m, b)
        return {"loss": MSE(out[:, 0], b["y"].log()), "preds": out.mean(dim=1)}

    assert "other rows or values" in validate(Stepping(step), with_values_as_y(0))[1][0]


def test_rows_that_are_cut_twice_are_those_of_the_loss():
    def step(m, b):
        scores = logits(m, b)
        return {"loss": CE(scores[b["keep"]], b["y"][b["keep"]]), "preds": scores[b["keep"]]}

    assert assert_read_as(Stepping(step), kept)[1] == []


def test_a_batch_whose_loss_takes_no_row_is_left_out():
    model = Stepping(returning(logits, lambda z, b: CE(z[b["keep"]], b["y"][b["keep"]])))
    loader = changed_batches(keep=lambda b, index: b["keep"] & (index != 2))
    assert assert_read_as(model, kept, make_loader=loader)[1] == []


def test_a_mask_says_which_of_several_losses_is_meant():
    def step(m, b):
        scores = logits(m, b)
        return {"losses": [CE(scores[rows], b["y"][rows]) for rows in (b["keep"], ~b["keep"])], "mask": b["keep"]}

    assert assert_read_as(Stepping(step), kept)[1] == []


@pytest.mark.parametrize("target", [None, "y"])
def test_returned_quantiles_are_a_band(target):
    step = returning(logits, lambda q, b: pinball(b["y"][:, None] - q).mean(), target)
    _, said = assert_read_as(Stepping(step), plain, make_loader=with_values_as_y, score="cqr")
    assert said == []


@pytest.mark.parametrize("has_loss", [False, True])
def test_the_way_to_a_single_column_tells_whether_it_holds_probabilities(has_loss):
    def step(m, b):
        out = estimate(m, b)
        loss = F.binary_cross_entropy_with_logits(out, b["keep"].float()) if has_loss else None
        return {"loss": loss, "preds": out.sigmoid(), "target": b["keep"]}

    def meant(m, b):
        return estimate(m, b).sigmoid(), b["keep"].long()

    callback = RobustConformalCallback(task="classification")
    assert assert_read_as(Stepping(step), meant, callback, batches, probabilities=True)[1] == []


@pytest.mark.parametrize(
    "returned",
    [
        lambda logit, y: {"preds": (logit > 0).float(), "target": y},
        lambda logit, y: {"preds": logit.sigmoid().round()},
        lambda logit, y: {"preds": (logit.sigmoid() >= 0.5).float(), "logits": logit, "target": y},
        lambda logit, y: {"preds": (logit > 0).numpy(), "target": y.numpy()},
        lambda logit, y: {"target": y.tolist()},
    ],
)
def test_decisions_and_a_copy_of_the_target_change_no_reading(returned):
    def meant(m, b):
        return m.reg(b["x"])[:, 0], b["keep"].long()

    def step(m, b):
        logit = meant(m, b)[0]
        return {"loss": F.binary_cross_entropy_with_logits(logit, b["keep"].float()), **returned(logit, b["keep"])}

    assert_read_quietly(Stepping(step), meant)
    assert_predicts(Stepping(step, predict=step), RobustConformalCallback(), meant)
