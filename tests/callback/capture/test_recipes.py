"""`trainer.predict` repeats what calibration saw the step do to the model's output."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    Stepping,
    assert_read_quietly,
    batches,
    meant_rows,
    mlp,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import CE, MSE, estimate, plain
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer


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


LEVELS = {
    "an entry with a name": lambda output, b: output * b["scale"],
    "last value": lambda output, b: output + b["x"][:, -1],
    "mean and deviation": lambda output, b: output * b["x"].std(1) + b["x"].mean(1),
    "range": lambda output, b: output * (b["x"].amax(1) - b["x"].quantile(0.1, dim=1)) + b["x"].amin(1),
}


LOSSES = {
    "all rows": lambda preds, b: MSE(preds, b["value"]),
    "a mask by product": lambda preds, b: ((preds - b["value"]).abs() * b["keep"]).mean(),
    "masked_select": lambda preds, b: MSE(preds.masked_select(b["keep"]), b["value"][b["keep"]]),
    "index_select": lambda preds, b: MSE(preds.index_select(0, b["keep"].nonzero()[:, 0]), b["value"][b["keep"]]),
    "a mask from the target": lambda preds, b: MSE(*(side * (b["value"].abs() > 50) for side in (preds, b["value"]))),
    "a mask by index": lambda preds, b: MSE(preds[b["keep"]], b["value"][b["keep"]]),
}


@pytest.mark.parametrize("restore", LEVELS.values(), ids=LEVELS)
@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_predict_adds_the_windows_level_to_a_raw_output(restore, loss):
    def restored(m, b):
        return [restore(estimate(m, b), b)]

    model = Stepping(lambda m, b: loss(*restored(m, b), b), predict=estimate)
    assert_predicts(model, RobustConformalCallback(), restored)


def last_input(m, window):
    return m.reg(window)[:, 0] + window[:, -1]


def longer_windows(b):
    return {"window": torch.cat([b["x"], b["scale"][:, None]], dim=1)}


# The batch, the validation step, and a `predict_step` in which the same entry would give another level.
OTHER_LEVELS = {
    "a later window": (
        longer_windows,
        lambda m, b: MSE(last_input(m, b["window"][:, :-1]), b["window"][:, -1]),
        lambda m, b: m.reg(b["window"][:, 1:]),
    ),
    "the whole window": (
        lambda b: {"window": b["seq"]},
        lambda m, b: MSE(m.reg(b["window"][:, :-1].mean(1))[:, 0] + b["window"][:, -2, 0], b["window"][:, -1, 0]),
        lambda m, b: m.reg(b["window"].mean(1)),
    ),
    "an input that only validation cuts": (
        lambda b: {"window": b["seq"], "y": b["value"]},
        lambda m, b: MSE(m.reg(b["window"][:, :-1].mean(1))[:, 0] + b["window"][:, -2, 0], b["y"]),
        lambda m, b: m.reg(b["window"].mean(1)),
    ),
    "sorted rows": (
        dict,
        lambda m, b: MSE(last_input(m, b["x"]), b["value"]),
        lambda m, b: m.reg(b["x"][b["y"].argsort()]),
    ),
    "an entry that the model is not given": (
        lambda b: (b["x"], b["scale"], b["value"]),
        lambda m, b: MSE(m.reg(b[0])[:, 0] + b[1], b[2]),
        lambda m, b: m.reg(b[0]),
    ),
}


@pytest.mark.parametrize(("pack", "step", "predict"), OTHER_LEVELS.values(), ids=OTHER_LEVELS)
def test_predict_asks_where_the_batchs_level_may_be_another(pack, step, predict):
    model = Stepping(step, predict=predict)
    trainer = make_trainer(RobustConformalCallback(rho=0))
    trainer.validate(model, batches(pack=pack), verbose=False)
    with pytest.raises(ValueError, match="needs the same from `predict_step`"):
        trainer.predict(model, batches(pack=pack))


@pytest.mark.parametrize("horizon", [2, 3])
@pytest.mark.parametrize(
    "change",
    [lambda steps: steps.cumsum(1), lambda steps: 3 * steps + 2, lambda steps: steps.sort(-1).values],
    ids=["sum", "scale", "sort"],
)
@pytest.mark.parametrize("per_target", [False, True])
def test_the_medians_of_several_horizons_are_not_taken_for_quantiles(horizon, change, per_target):
    levels = torch.tensor([0.05, 0.5, 0.95])

    def quantiles(m, b):
        return change(m.wide(b["x"]).view(-1, horizon, 3))

    def step(m, b):
        errors = b["series"][:, :horizon, None] - quantiles(m, b)
        return torch.maximum(levels * errors, (levels - 1) * errors).mean()

    model = Stepping(step, predict=lambda m, b: quantiles(m, b)[..., 1], wide=mlp(3 * horizon))
    assert_predicts(model, RobustConformalCallback(per_target=per_target), lambda m, b: [quantiles(m, b)])


@pytest.mark.parametrize("finish", [torch.clone, lambda logits: logits.softmax(-1)], ids=["logits", "probabilities"])
def test_predict_knows_the_classes_of_a_square_output_that_the_loss_got_transposed(finish):
    def logits(m, b):
        return (m.net(b["seq"]) + m.other(b["seq"]))[:, :CLASSES]

    def step(m, b):
        return CE(logits(m, b).mT, b["tags"][:, :CLASSES])

    model = Stepping(step, predict=lambda m, b: finish(logits(m, b)), other=mlp(CLASSES)).requires_grad_(False)
    callback = RobustConformalCallback(rho=0, alpha=0.5)
    trainer = make_trainer(callback)
    trainer.validate(model, batches(), verbose=False)
    trainer.predict(model, batches(2))
    (scores,) = meant_rows(model, lambda m, b: [logits(m, b)], batches(2))
    assert torch.equal(torch.cat(callback.predicted_sets).flatten(0, 1), callback.predictor(scores.flatten(0, 1)))


def test_predict_repeats_the_view_that_parts_a_flat_head_into_tokens():
    def logits(m, b):
        return m.wide(b["x"]).view(-1, CLASSES, TOKENS)

    model = Stepping(
        lambda m, b: CE(logits(m, b), b["tags"]), predict=lambda m, b: m.wide(b["x"]), wide=mlp(CLASSES * TOKENS)
    )
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [logits(m, b)])


def named_entries(m, b):
    return estimate(m, b), b["x"].mean(dim=1), b["value"]


def ends_of_a_window(m, b):
    return m.reg(F.pad(b["x"][:, :-1], (0, 1)))[:, 0], b["x"][:, -2], b["x"][:, -1]


@pytest.mark.parametrize("parts", [named_entries, ends_of_a_window])
def test_a_level_that_is_taken_off_last_is_no_target_though_neither_has_a_usual_name(parts):
    def step(m, b):
        output, level, target = parts(m, b)
        return (target - output - level).square().mean()

    def forecast(m, b):
        return sum(parts(m, b)[:2])

    assert_predicts(Stepping(step, predict=forecast), RobustConformalCallback(), lambda m, b: [forecast(m, b)])


def test_a_warning_says_so_where_either_of_two_entries_may_be_the_target():
    def discounted(m, b):
        return b["scale"] - estimate(m, b), b["value"]

    model = Stepping(lambda m, b: torch.sub(*discounted(m, b)).abs().mean())
    (warning,) = validate(model, batches(pack=lambda b: {key: b[key] for key in ("x", "scale", "value")}))[1]
    assert "set `target_key`" in warning
    callback = RobustConformalCallback(target_key="value", score="upper")
    assert_read_quietly(model, discounted, callback=callback, score="upper")


def test_what_the_model_was_given_is_no_target_though_the_output_is_taken_off_it():
    def denoised(m, b):
        return b["series"] - m.noise(b["series"])

    model = Stepping(
        lambda m, b: (denoised(m, b) - b["seq"][..., 0]).abs().mean(), predict=denoised, noise=nn.Linear(TOKENS, TOKENS)
    )
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [denoised(m, b)])


MIXING = torch.ones(CLASSES, CLASSES).tril()
MIXTURES = {
    "sort": lambda out: out.sort(dim=1).values,
    "cummax": lambda out: out.cummax(dim=1).values,
    "cummin": lambda out: out.cummin(dim=1).values,
    "logcumsumexp": lambda out: out.logcumsumexp(dim=1),
    "prod": lambda out: out * out.sigmoid().prod(dim=1, keepdim=True),
    "diff": lambda out: out.diff(dim=1, prepend=out[:, -1:]),
    "diagonal": lambda out: (out[:, None] * MIXING).diagonal(dim1=1, dim2=2),
    "mm": lambda out: out.mm(MIXING),
    "linear": lambda out: F.linear(out, MIXING),
    "einsum": lambda out: torch.einsum("bi,ij->bj", out, MIXING),
}


@pytest.mark.parametrize("mix", MIXTURES.values(), ids=MIXTURES)
def test_predict_mixes_the_columns_of_a_raw_output_as_validation_did(mix):
    model = Stepping(lambda m, b: MSE(mix(m.net(b["x"])), b["teacher"]), predict=lambda m, b: m.net(b["x"]))
    assert_predicts(model, RobustConformalCallback(per_target=True), lambda m, b: [mix(m.net(b["x"]))])


def test_the_median_that_predict_returns_is_on_the_scale_of_its_quantiles():
    levels = torch.tensor([0.05, 0.5, 0.95])

    def quantiles(m, b):
        return m.wide(b["x"]).view(-1, TOKENS, 3).exp()

    def step(m, b):
        errors = [b["series"] - column for column in quantiles(m, b).unbind(-1)]
        return sum(torch.maximum(q * e, (q - 1) * e).mean() for q, e in zip(levels, errors, strict=True))

    model = Stepping(step, predict=lambda m, b: quantiles(m, b)[..., 1], wide=mlp(3 * TOKENS))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [quantiles(m, b)])


def test_predict_asks_for_the_spread_where_it_cannot_make_it():
    def step(m, b):
        mean, log_deviation = m.net(b[0])[:, :2].unbind(1)
        return -D.Normal(mean + b[1], log_deviation.exp()).log_prob(b[2]).mean()

    model, trainer = Stepping(step, predict=lambda m, b: m.net(b[0])), make_trainer(RobustConformalCallback(rho=0))
    loader = batches(pack=lambda b: (b["x"], b["scale"], b["value"]))
    trainer.validate(model, loader, verbose=False)
    with pytest.raises(ValueError, match="a mean and a standard deviation"):
        trainer.predict(model, loader)


@pytest.mark.parametrize("level", [lambda past: past[:, -1], lambda past: past.mean(dim=1)])
def test_predict_may_get_windows_that_lack_their_future(level):
    def parameters(m, past):
        output = m.net(past - level(past)[:, None])
        return output[:, 0] + level(past), output[:, 1].exp()

    def step(m, b):
        return -D.Normal(*parameters(m, b[0][:, :-1])).log_prob(b[0][:, -1]).mean()

    model, callback = Stepping(step, predict=lambda m, b: parameters(m, b[0])[0]), RobustConformalCallback(rho=0)
    trainer = make_trainer(callback)
    trainer.validate(model, batches(pack=lambda b: [torch.cat([b["x"], b["series"][:, :1]], dim=1)]), verbose=False)
    pasts = batches(1, pack=lambda b: [b["x"]])
    trainer.predict(model, pasts)
    expected = meant_rows(model, lambda m, b: [callback.predictor(torch.stack(parameters(m, b[0]), dim=1))], pasts)
    torch.testing.assert_close(torch.cat(callback.predicted_sets), expected[0])


def test_predict_takes_the_calibrated_one_of_several_heads_side_by_side():
    def both(m, b):
        return torch.cat([m.reg(b["seq"]), m.other(b["seq"])], dim=-1)

    model = Stepping(lambda m, b: MSE(both(m, b)[..., 0], b["series"]), predict=both, other=mlp(1))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [both(m, b)[..., 0]])


@pytest.mark.parametrize(
    "loss",
    [
        lambda logits, tags: CE(logits.transpose(1, 2), tags),
        lambda logits, tags: CE(logits.reshape(-1, TOKENS), tags.flatten()),
        lambda logits, tags: CE(logits[tags > 0], tags[tags > 0]),
    ],
)
def test_sets_are_not_laid_out_as_the_loss_wanted_its_scores(loss):
    """With as many classes as tokens, no shape would show a transposition."""

    def logits(m, b):
        return m.wide(b["seq"])[..., :TOKENS]

    model = Stepping(
        lambda m, b: loss(logits(m, b), b["tags"]),
        predict=lambda m, b: logits(m, b).argmax(-1),
        wide=mlp(TOKENS + 1),
    )
    callback = RobustConformalCallback(rho=0, alpha=0.5)
    trainer = make_trainer(callback)
    trainer.validate(model, batches(), verbose=False)
    trainer.predict(model, batches(1))
    (scores,) = meant_rows(model, lambda m, b: [logits(m, b)], batches(1))
    expected = callback.predictor(scores.flatten(0, 1)).view(scores.shape)
    assert torch.equal(torch.cat(callback.predicted_sets), expected)


def test_predict_repeats_the_scaling_of_a_head_that_has_a_row_for_each_step():
    def raw(m, b):
        return m.reg(b["seq"].flatten(0, 1))

    def scaled(m, b):
        return [raw(m, b).view(-1, TOKENS) * b["scale"][:, None]]

    model = Stepping(lambda m, b: (scaled(m, b)[0] - b["series"]).abs().mean(), predict=raw)
    assert_predicts(model, RobustConformalCallback(), scaled)


def test_predict_upsamples_the_raw_logits_that_the_step_returns_by_name():
    def raw(m, b):
        return m.conv(b["seq"][:, None])

    def upsampled(m, b):
        return [F.interpolate(raw(m, b), size=(TOKENS, 3), mode="bilinear"), b["tags"][..., None].expand(-1, -1, 3)]

    conv = nn.Conv2d(1, CLASSES, 3, stride=2)
    model = Stepping(lambda m, b: CE(*upsampled(m, b)), predict=lambda m, b: {"logits": raw(m, b)}, conv=conv)
    assert_predicts(model, RobustConformalCallback(), upsampled)
