"""Steps that differ by one detail from a step that is read otherwise, and failures within the capture itself."""

from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from torchmetrics.functional import cosine_similarity

from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    mlp,
    question,
)
from tests.callback.capture.test_habits import CE, MSE, estimate, plain
from tests.callback.capture.test_rivals import BCE, SERIES, all_steps, forecast

VALUES = changed_batches(y=lambda b, _: b["value"], factor=lambda b, _: b["scale"] + 1)
PIXELS = changed_batches(y=lambda b, _: (b["tags"] == 0).float())


def season(m, b):
    return m.season(b["x"])[:, 0]


# The step's loss, and the predictions and targets that it means.
REGRESSIONS = {
    "a rate and not its logarithm": (
        lambda m, b: F.poisson_nll_loss(F.softplus(estimate(m, b)), b["y"], log_input=False),
        lambda m, b: (F.softplus(estimate(m, b)), b["y"]),
    ),
    "a flag that writes in place": (
        lambda m, b: MSE(F.relu(estimate(m, b), inplace=True), b["y"]),
        lambda m, b: (F.relu(estimate(m, b)), b["y"]),
    ),
    "the output as a divisor": (
        lambda m, b: MSE(torch.div(torch.tensor(2.0), estimate(m, b)), b["y"]),
        lambda m, b: (2 / estimate(m, b), b["y"]),
    ),
    "another factor on each side": (
        lambda m, b: MSE(estimate(m, b) * b["scale"], b["y"] * b["factor"]),
        lambda m, b: (estimate(m, b) * b["scale"], b["y"] * b["factor"]),
    ),
    "two levels less the residual": (
        lambda m, b: (b["factor"] - (b["scale"] - (b["y"] - estimate(m, b)))).abs().mean(),
        lambda m, b: (estimate(m, b) + b["scale"] - b["factor"], b["y"]),
    ),
    "two heads that are taken off in turn": (
        lambda m, b: (b["y"] - estimate(m, b) - b["scale"] - season(m, b)).abs().mean(),
        lambda m, b: (estimate(m, b) + b["scale"] + season(m, b), b["y"]),
    ),
}


@pytest.mark.parametrize(("step", "meant"), REGRESSIONS.values(), ids=REGRESSIONS)
def test_a_regression_is_read_with_its_detail(step, meant):
    assert_read_quietly(Stepping(step, season=mlp(1)), meant, make_loader=VALUES)


def test_a_pinball_loss_may_be_smoothed_by_a_logsigmoid():
    def step(m, b):
        error = b["y"][:, None] - m.net(b["x"])[:, :2]
        return (torch.tensor([0.05, 0.95]) * error - F.logsigmoid(10 * error) / 10).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"])[:, :2], b["y"]), make_loader=VALUES, score="cqr")


def test_to_undo_a_sort_by_the_targets_lengths_picks_no_output():
    def step(m, b):
        order = (b["y"] > 0).sum(1).argsort()
        return MSE(m.reg(b["seq"][order])[order.argsort()][..., 0], b["y"])

    assert_read_quietly(Stepping(step), all_steps, make_loader=SERIES)


def test_a_square_of_weights_in_a_covariance_is_no_crf():
    def parts(m, b):
        mean = m.net(b["x"]) + 1
        return torch.distributions.MultivariateNormal(mean, scale_tril=m.factor + torch.diag_embed(mean.exp()))

    def meant(m, b):
        return torch.stack([parts(m, b).mean, parts(m, b).stddev], dim=-1).flatten(0, 1), b["teacher"].flatten()

    factor = torch.nn.Parameter(torch.ones(CLASSES, CLASSES).tril())
    model = Stepping(lambda m, b: -parts(m, b).log_prob(b["teacher"]).mean(), factor=factor)
    assert_read_quietly(model, meant, score="normalized")


def test_the_usual_target_within_the_predictions_of_another_warns():
    def ratio(m, b):
        return b["y"] / estimate(m, b).exp(), b["scale"]

    model = Stepping(lambda m, b: (torch.div(*ratio(m, b)) - 1).abs().mean())
    assert "depend on the batch's usual target" in assert_read_as(model, ratio, make_loader=VALUES)[1][0]


def test_the_second_of_a_pair_may_be_the_level_of_a_window_that_holds_the_target():
    def meant(m, batch):
        window, level = batch
        return m.reg(F.pad(window[:, :-1], (1, 0)))[:, 0] + level, window[:, -1]

    def windows(seed):
        return batches(seed, pack=lambda b: (b["x"], b["scale"]))

    assert_read_quietly(Stepping(lambda m, b: MSE(*meant(m, b))), meant, make_loader=windows)


def test_a_difference_of_errors_is_no_level():
    def step(m, b):
        preds, target = forecast(m, b)
        slopes = (preds[:, 1:] - target[:, 1:]) - (preds[:, :-1] - target[:, :-1])
        return (preds - target).abs().mean() + slopes.abs().mean()

    assert_read_quietly(Stepping(step), all_steps, make_loader=SERIES)


def test_a_metric_of_directions_does_not_choose_the_rows():
    model = Stepping(lambda m, b: m.log("angle", cosine_similarity(*(side[:5] for side in forecast(m, b)))))
    assert "knows no loss" in assert_read_as(model, all_steps, make_loader=SERIES)[1][0]


def test_a_margin_by_where_is_seen():
    def step(m, b):
        logits, labels = plain(m, b)
        return CE(torch.where(labels[:, None] == torch.arange(CLASSES), logits - 0.5, logits), labels)

    assert "depend on the target" in assert_read_as(Stepping(step), plain)[1][0]


BESIDE_PIXELS = {
    "weights that the model sets": lambda logits, target: BCE(logits, target, weight=(logits > 0).float()),
    "the true mask": lambda logits, target: {"loss": BCE(logits, target), "mask": target.long()},
    "the predicted mask": lambda logits, target: {"loss": BCE(logits, target), "mask": logits > 0},
}


@pytest.mark.parametrize("finish", BESIDE_PIXELS.values(), ids=BESIDE_PIXELS)
def test_what_only_looks_like_a_mask_leaves_no_row_out(finish):
    model = Stepping(lambda m, b: finish(*forecast(m, b)))
    assert_read_quietly(model, all_steps, make_loader=PIXELS, probabilities=False, task="classification")


def test_a_mask_that_is_transposed_against_the_targets_is_refused():
    model = Stepping(lambda m, b: {"preds": m.net(b["seq"]), "target": b["tags"], "mask": b["real"].T})
    assert "laid out as those are" in question(model)


@pytest.mark.parametrize("place", ["record.recorder.result_node", "plan_cache.find_pairs"])
def test_an_error_of_our_own_becomes_a_question_and_never_reaches_the_step(place):
    def step(m, b):
        m.loss = CE(*plain(m, b))

    model = Stepping(step)
    with patch(f"lightning_robust_cp.callback._capture.{place}", side_effect=IndexError("lost")):
        message = question(model)
    assert "could not follow this step (IndexError('lost'))" in message
    assert model.loss.isfinite()
