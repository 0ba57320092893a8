"""Stand-ins for what the steps of public libraries do. `make integrations` runs the libraries themselves."""

from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torchmetrics import MeanMetric, Metric
from torchmetrics.functional.classification import binary_accuracy, binary_auroc

from lightning_robust_cp import RobustConformalCallback, calibrate
from lightning_robust_cp.callback._capture.plan_cache import PlanCache
from tests.callback.capture.steps import (
    TOKENS,
    Stepping,
    assert_read_as,
    batches,
    changed_batches,
    meant_rows,
    mlp,
    our_warnings,
)
from tests.callback.capture.test_habits import CE, MSE, estimate, plain, real_steps, values
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer


def assert_read_quietly(model, meant, **options):
    assert assert_read_as(model, meant, **options)[1] == []


def warnings_of(model):
    with our_warnings() as said:
        make_trainer(RobustConformalCallback(rho=0)).validate(model, batches(), verbose=False)
    return " ".join(said)


def without_usual_target(seed):
    return changed_batches(y=lambda b, _: None)(seed)


@pytest.mark.parametrize("count", [0, 1])
def test_a_loss_that_is_weighed_by_a_count_is_no_logit_with_its_label(count):
    def step(m, b):
        loss = (estimate(m, b) - b["value"]).abs().mean()
        return (torch.stack([loss]) * torch.tensor([count])).sum()

    assert_read_quietly(Stepping(step), values, make_loader=without_usual_target)


def test_a_mask_by_lengths_on_a_forecast_is_no_ordinal_target():
    def real(b):
        return torch.arange(TOKENS) < b["length"][:, None]

    def step(m, b):
        forecast = m.horizon(b["x"])
        return ((forecast - b["series"]).abs() * real(b)).sum(), forecast * real(b)

    def meant(m, b):
        return m.horizon(b["x"])[real(b)], b["series"][real(b)]

    loader = changed_batches(length=lambda b, _: b["real"].sum(1))
    assert_read_quietly(Stepping(step, horizon=mlp(TOKENS)), meant, make_loader=loader)


def test_overlapping_windows_that_are_judged_in_parts_are_joined():
    def windows(b):
        return b["series"].unfold(1, 2, 1).flatten(0, 1)

    def meant(m, b):
        return m.pair(b["seq"][:, 1:].flatten(0, 1)).flatten(), windows(b).flatten()

    def step(m, b):
        parts = zip(b["seq"][:, 1:].flatten(0, 1).split(63), windows(b).split(63), strict=True)
        return sum(MSE(m.pair(inputs), target) for inputs, target in parts)

    assert_read_quietly(Stepping(step, pair=mlp(2)), meant)


def test_a_fill_with_nan_does_not_make_each_batch_a_new_graph():
    def meant(m, b):
        level = b["series"].masked_fill(~b["real"], float("nan")).nanmean(dim=1)
        return estimate(m, b) + level, b["value"]

    with patch.object(PlanCache, "_make", autospec=True, side_effect=PlanCache._make) as make:
        assert_read_quietly(Stepping(lambda m, b: MSE(*meant(m, b))), meant)
    assert make.call_count == 2  # one for validation, and one for test


def test_of_errors_by_hand_the_one_that_the_step_returns_as_its_loss_shows_the_rows():
    def step(m, b):
        forecast = m.reg(b["seq"])[..., 0]
        packed = pack_padded_sequence(b["series"], b["real"].sum(1), batch_first=True, enforce_sorted=False)
        target, _ = pad_packed_sequence(packed, batch_first=True, total_length=TOKENS)
        m.log("with_padding", (forecast - b["series"]).abs().mean())
        return {"loss": (forecast - target).abs().masked_fill(~b["real"], 0).sum()}

    assert_read_quietly(Stepping(step), real_steps)


def test_a_loop_over_the_members_of_an_ensemble_gets_a_warning():
    model = Stepping(lambda m, b: sum(CE(logits, b["y"]) for logits in m.net(b["seq"]).unbind(1)))
    assert f"takes the first of {TOKENS} predictions" in warnings_of(model)


def test_sampled_negatives_get_a_warning():
    def step(m, b):
        logits = m.reg(b["seq"])[..., 0]  # the first candidate is the right one
        return CE(logits, torch.zeros(len(logits), dtype=torch.long))

    assert "a constant for a target" in warnings_of(Stepping(step))


def mean_and_variance(m, b, level):
    mean, variance = m.net(b["x"])[:, :2].unbind(1)
    return torch.stack([mean + level(b), F.softplus(variance)], dim=1)


@pytest.mark.parametrize("level", [lambda b: 50, lambda b: b["x"].var(dim=1)])
@pytest.mark.parametrize("passes", [1, 2])
def test_predict_finds_the_mean_beside_the_variance(level, passes):
    def mean(m, b):
        return mean_and_variance(m, b, level)[:, 0]

    def step(m, b):
        return [MSE(mean(m, b), b["value"]) for _ in range(passes)]

    model = Stepping(step, predict=lambda m, b: mean_and_variance(m, b, level))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [mean(m, b)])


def test_predict_repeats_the_location_and_scale_of_a_cauchy_likelihood():
    def parameters(m, b):
        output = m.net(b["x"])
        return output[:, 0] + 50, output[:, 1].exp()

    def step(m, b):
        return D.Cauchy(*parameters(m, b)).log_prob(b["value"])

    model = Stepping(step, predict=lambda m, b: plain(m, b)[0])
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [torch.stack(parameters(m, b), dim=1)])


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = mlp(1)

    def forward(self, x):
        first = self.cell(x) * 2
        second = self.cell(torch.cat([x[:, 1:], first], dim=1)) * 2
        return torch.cat([first, second], dim=1)


def test_predict_does_not_take_the_last_pass_of_a_roll_out_for_all():
    def forecast(m, b):
        return m.recurrent(b["x"])

    model = Stepping(lambda m, b: MSE(forecast(m, b), b["series"][:, :2]), predict=forecast, recurrent=Recurrent())
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [forecast(m, b)])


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


def test_predict_repeats_the_upsampling_of_logits():
    def coarse(m, b):
        return m.pixels(b["seq"].view(-1, 5, 2, 3))

    def upsampled(m, b):
        return F.interpolate(coarse(m, b), size=(4, 6), mode="bilinear")

    def step(m, b):
        return CE(upsampled(m, b), b["y"][:, None, None].repeat(1, 4, 6))

    model = Stepping(step, predict=coarse, pixels=nn.Conv2d(5, 4, 1))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [upsampled(m, b)])


def test_predict_gives_the_intervals_of_a_scaled_likelihood_that_it_samples():
    def parts(m, b):
        output = m.net(b["x"])
        return output[:, 0] * b["scale"], (output[:, 1].exp() * b["scale"] ** 2).sqrt()

    def predict(m, b):
        output = m.net(b["x"])
        return D.Normal(output[:, 0], output[:, 1].exp().sqrt()).sample([7]) * b["scale"]

    model = Stepping(lambda m, b: D.Normal(*parts(m, b)).log_prob(b["value"]), predict=predict)
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [torch.stack(parts(m, b), dim=1)])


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


def test_noise_in_the_predictions_is_no_other_scale():
    def step(m, b):
        return MSE((estimate(m, b) + torch.randn(3, 1)).mean(dim=0), b["value"])

    model = Stepping(step)
    trainer = make_trainer(RobustConformalCallback(rho=0))
    with our_warnings() as said:
        trainer.validate(model, batches(), verbose=False)
        trainer.test(model, batches(1), verbose=False)
    assert said == []


def test_a_spread_that_only_the_first_batch_traces_to_the_model_is_still_used():
    def parts(m, b):
        output = m.net(b["x"])
        spread = output[:, 1].exp()
        return output[:, 0] + 50, spread if m.index == 0 else torch.tensor(spread.tolist())

    def meant(m, b):
        return torch.stack(parts(m, b), dim=1), b["value"]

    def step(m, b):
        error = D.Normal(*parts(m, b)).log_prob(b["value"])
        return error if m.index == 0 else error * b["scale"]  # another graph, and so another plan

    assert_read_quietly(Stepping(step), meant, score="normalized")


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


def test_a_loop_over_forecasts_of_different_lengths_counts_all_of_them():
    def step(m, b):
        examples = zip(m.horizon(b["x"]) * 2, b["series"], b["real"].sum(1).tolist(), strict=True)
        return sum(MSE(forecast[:length], target[:length]) for forecast, target, length in examples)

    def meant(m, b):
        return (m.horizon(b["x"]) * 2)[b["real"]], b["series"][b["real"]]

    assert_read_quietly(Stepping(step, horizon=mlp(TOKENS)), meant)


@pytest.mark.parametrize(
    "loss",
    [
        lambda logits, tags: CE(logits.flatten(0, 1), tags.flatten()),
        lambda logits, tags: -(logits.log_softmax(-1) * F.one_hot(tags, 4)).sum(),
    ],
)
def test_a_first_batch_of_one_token_does_not_decide_where_the_classes_are(loss):
    def cut(key):
        return lambda b, index: b[key][:, : 1 if index == 0 else 4]  # later, as many tokens as classes

    def meant(m, b):
        return m.tagger(b["seq"]).flatten(0, 1), b["tags"].flatten()

    model = Stepping(lambda m, b: loss(m.tagger(b["seq"]), b["tags"]), tagger=ConvolutionalTagger())
    assert_read_quietly(model, meant, make_loader=changed_batches(seq=cut("seq"), tags=cut("tags")))


class ConvolutionalTagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Conv1d(6, 4, 1)

    def forward(self, tokens):
        return self.head(tokens.mT).mT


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


WINDOWS = {
    "unfold": lambda series: series.unfold(1, 2, 1),
    "index": lambda series: series[:, torch.arange(4)[:, None] + torch.arange(2)],
    "stack": lambda series: torch.stack([series[:, start : start + 2] for start in range(4)], dim=1),
}


@pytest.mark.parametrize("option", ["per_target", "joint"])
@pytest.mark.parametrize(("cut", "rows_per_pass"), [*((name, 200) for name in WINDOWS), ("unfold", 63)])
def test_each_window_is_an_example_with_several_targets(cut, rows_per_pass, option):
    def windows(m, b):
        return b["seq"][:, 1:].flatten(0, 1), WINDOWS[cut](b["series"]).flatten(0, 1)

    def step(m, b):
        passes = zip(*(part.split(rows_per_pass) for part in windows(m, b)), strict=True)
        return sum(MSE(m.pair(inputs), target) for inputs, target in passes)

    model = Stepping(step, pair=mlp(2))
    callback = RobustConformalCallback(rho=0, **{option: True})
    make_trainer(callback).validate(model, batches(), verbose=False)
    inputs, target = meant_rows(model, windows, batches())
    with torch.no_grad():
        preds = model.pair(inputs)
    expected = calibrate(preds, target, rho=0, **{option: True})
    assert len(callback.predictor.calibration_scores) == len(expected.calibration_scores)
    torch.testing.assert_close(callback.predictor(preds), expected(preds))


@pytest.mark.parametrize("task", ["regression", "multilabel"])
def test_a_column_whose_targets_the_first_batch_lacks_is_still_a_column(task):
    def with_gaps(b, index):
        target = (b["teacher"] > 0).float() if task == "multilabel" else b["teacher"]
        return target.index_fill(1, torch.tensor([2]), torch.nan) if index == 0 else target

    def step(m, b):
        is_known = ~b["y"].isnan()
        loss = F.binary_cross_entropy_with_logits if task == "multilabel" else MSE
        return loss(m.net(b["x"])[is_known], b["y"][is_known])

    model = Stepping(step, predict=lambda m, b: m.net(b["x"]))
    loader = changed_batches(y=with_gaps)
    callback = RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, loader(0), verbose=False)
    make_trainer(callback).predict(model, loader(1))
    expected = calibrate(*meant_rows(model, plain, loader(0)), task=task, rho=0, ignore_nan=True)
    torch.testing.assert_close(torch.cat(callback.predicted_sets), expected(meant_rows(model, plain, loader(1))[0]))


@pytest.mark.parametrize("error", [MSE, lambda preds, target: (preds - target).abs().mean()])
def test_a_regression_of_shares_keeps_its_sigmoid_though_a_first_batch_holds_only_0(error):
    def meant(m, b):
        return estimate(m, b).sigmoid(), b["y"]

    loader = changed_batches(y=lambda b, index: b["series"][:, 0].sigmoid() * (index > 0))
    callback = RobustConformalCallback(task="regression")
    assert_read_quietly(Stepping(lambda m, b: error(*meant(m, b))), meant, callback=callback, make_loader=loader)
