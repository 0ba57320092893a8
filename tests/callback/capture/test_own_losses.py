"""Likelihoods, functional metrics and losses that are written by hand, each beside what its author means."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics.functional as metrics
from torch import distributions as D
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    Stepping,
    assert_calibrated_on,
    assert_read_as,
    batches,
    changed_batches,
    meant_rows,
    mlp,
    our_warnings,
)
from tests.callback.capture.test_habits import (
    binary,
    estimate,
    kept,
    masked_mean,
    next_tokens,
    plain,
    real_steps,
    real_tokens,
    unscaled,
    values,
)
from tests.helpers import make_trainer

LEVELS = torch.tensor([0.1, 0.4, 0.6, 0.9])


def odd(m, b):
    return estimate(m, b), b["y"] % 2


with_values_as_y = changed_batches(y=lambda b, _: b["value"])


def one_hot(labels):
    return F.one_hot(labels, CLASSES).float()


def smoothed(labels):
    return torch.full((len(labels), CLASSES), 0.02).scatter_(1, labels[:, None], 0.94)


def log_probs(logits):
    shifted = logits - logits.max(dim=1, keepdim=True).values
    return shifted - shifted.exp().sum(dim=1, keepdim=True).log()


def pinball(errors, level=LEVELS):
    return torch.max(level * errors, (level - 1) * errors)


def focal_by_gather(logits, labels):
    log_p = logits.log_softmax(1).gather(1, labels[:, None])
    return -((1 - log_p.exp()) ** 2 * log_p).mean()


def binary_focal(logits, labels):
    p, y = logits.sigmoid(), labels.float()
    return -(0.25 * y * (1 - p) ** 2 * p.log() + 0.75 * (1 - y) * p**2 * (1 - p).log()).mean()


def focal_by_logarithms(logits, labels):
    """Each of the labels and their complement first meets the chance of the other class."""
    log_p, log_q = F.logsigmoid(logits), F.logsigmoid(-logits)
    return -((2 * log_q).exp() * labels * log_p + (2 * log_p).exp() * (1 - labels) * log_q).mean()


def normal_crps(error):
    standard = D.Normal(0.0, 1.0)
    return error * (2 * standard.cdf(error) - 1) + 2 * standard.log_prob(error).exp()


def soft_dice(logits, labels):
    p = logits.sigmoid()
    return 1 - 2 * (p * labels).sum() / (p.sum() + labels.sum())


OF_CLASSES = {
    "focal by nll_loss": lambda z, y: F.nll_loss((1 - z.softmax(1)) ** 2 * z.log_softmax(1), y),
    "Categorical": lambda p, y: -D.Categorical(logits=p).log_prob(y).mean(),
    "Categorical of probabilities": lambda p, y: -D.Categorical(p.softmax(1)).log_prob(y).mean(),
    "OneHotCategorical": lambda p, y: -D.OneHotCategorical(logits=p).log_prob(one_hot(y)).mean(),
    "Multinomial of one draw": lambda p, y: -D.Multinomial(logits=p).log_prob(one_hot(y)).mean(),
    "indexed": lambda p, y: -p.softmax(1)[range(len(y)), y].log().mean(),
    "log-sum-exp": lambda p, y: (p.logsumexp(1) - p.gather(1, y[:, None])[:, 0]).mean(),
    "softmax written out": lambda p, y: -log_probs(p)[torch.arange(len(y)), y].mean(),
    "quotient written out": lambda p, y: -((p.exp() / p.exp().sum(1, keepdim=True)).log() * one_hot(y)).sum(),
    "quotient with two exponentials": lambda p, y: (p.exp() / p.exp().sum(1, True)).gather(1, y[:, None]).log().mean(),
    "focal by product": lambda p, y: -(one_hot(y) * (1 - p.softmax(1)) ** 2 * p.log_softmax(1)).sum(1).mean(),
    "focal by gather": focal_by_gather,
    "smoothed by scatter": lambda p, y: -(smoothed(y) * p.log_softmax(1)).sum(1).mean(),
    "smoothed in a copy of the logits": lambda p, y: (
        -(p.clone().fill_(0.02).scatter_(1, y[:, None], 0.94) * p.log_softmax(1)).sum()
    ),
    "smoothed by sum": lambda p, y: -((0.9 * torch.eye(CLASSES)[y] + 0.025) * p.log_softmax(1)).sum(1).mean(),
    "smoothed for torch": lambda p, y: F.cross_entropy(p, smoothed(y)),
    "smoothed as a divergence": lambda p, y: F.kl_div(p.log_softmax(1), smoothed(y), reduction="sum"),
    "chosen by a mask": lambda p, y: -p.log_softmax(1)[y[:, None] == torch.arange(CLASSES)].mean(),
    "functional accuracy": lambda p, y: metrics.accuracy(p, y, "multiclass", num_classes=CLASSES),
    "functional AUROC": lambda p, y: metrics.auroc(p.softmax(1), y, "multiclass", num_classes=CLASSES),
    "accuracy": lambda p, y: (p.argmax(1) == y).float().mean(),
    "accuracy by topk": lambda p, y: (p.topk(1, dim=1).indices[:, 0] == y).sum(),
    "a guarded logarithm": lambda p, y: F.nll_loss((p.softmax(1) + 1e-9).log(), y),
}
OF_TWO_CLASSES = {
    "Bernoulli": lambda p, y: -D.Bernoulli(logits=p).log_prob(y.float()).mean(),
    "two logarithms": lambda p, y: -(y * p.sigmoid().log() + (1 - y) * (1 - p.sigmoid()).log()).mean(),
    "log-sigmoids": lambda p, y: -((1 - y) * F.logsigmoid(-p) + y * F.logsigmoid(p)).mean(),
    "focal": binary_focal,
    "branches": lambda p, y: -torch.where(y == 1, p.sigmoid(), 1 - p.sigmoid()).log().mean(),
    "branches the other way": lambda p, y: -torch.where(y == 0, 1 - p.sigmoid(), p.sigmoid()).log().mean(),
    "tests for 0 and 1": lambda p, y: -(y.eq(0) * (1 - p.sigmoid()).log() + y.eq(1) * p.sigmoid().log()).mean(),
    "tests against a half": lambda p, y: -((y <= 0.5) * (1 - p.sigmoid()).log() + (y > 0.5) * p.sigmoid().log()).sum(),
    "stable": lambda p, y: (F.softplus(p) - y * p).mean(),
    "stable by the complement": lambda p, y: ((1 - y) * p + F.softplus(-p)).mean(),
    "signs": lambda p, y: F.softplus(-(2 * y - 1) * p).mean(),
    "signs for torch": lambda p, y: F.soft_margin_loss(p, 2.0 * y - 1),
    "focal by logarithms": focal_by_logarithms,
    "Dice by a norm": lambda p, y: torch.linalg.norm(F.logsigmoid(p).exp() - y, ord=1),
    "Dice": soft_dice,
    "Brier": lambda p, y: F.mse_loss(p.sigmoid(), y.float()),
    "Bernoulli of probabilities": lambda p, y: D.Bernoulli(p.sigmoid()).log_prob(y.float()).sum(),
    "accuracy by rounding": lambda p, y: (p.sigmoid().round() == y).sum(),
    "functional F1": lambda p, y: metrics.f1_score(p, y, "binary"),
}
OF_VALUES = {
    "squared": lambda p, y: ((p - y) ** 2).mean(),
    "times itself": lambda p, y: (lambda error: (error * error).mean().sqrt())(y - p),
    "written twice": lambda p, y: ((p - y) * (p - y)).mean(),
    "variance": lambda p, y: (p - y).var(),
    "a residual against 0": lambda p, y: F.smooth_l1_loss(p - y, torch.zeros_like(y)),
    "a ratio against 1": lambda p, y: F.l1_loss(p / y, torch.ones_like(y)),
    "pinball by a stack": lambda p, y: torch.stack([0.3 * (y - p), 0.7 * (p - y)]).amax(0).mean(),
    "norm": lambda p, y: torch.linalg.norm(p - y),
    "distance": torch.dist,
    "distance of each row": lambda p, y: F.pairwise_distance(p[:, None], y[:, None]).mean(),
    "relative": lambda p, y: ((p - y) / y).abs().mean(),
    "ratio": lambda p, y: (p / y - 1).abs().mean(),
    "symmetric relative": lambda p, y: (2 * (p - y).abs() / (p.abs() + y.abs())).mean(),
    "Huber": lambda p, y: torch.where((p - y).abs() < 1, (p - y) ** 2 / 2, (p - y).abs() - 0.5).mean(),
    "pinball": lambda p, y: pinball(y - p, 0.3).mean(),
    "pinball by a test": lambda p, y: ((0.3 - (y < p).float()) * (y - p)).mean(),
    "Normal of fixed width": lambda p, y: -D.Normal(p, 2.0).log_prob(y).mean(),
    "Normal round the target": lambda p, y: -D.Normal(y, 2.0).log_prob(p).mean(),
    "Normal of the residual": lambda p, y: -D.Normal(0.0, 2.0).log_prob(y - p).mean(),
    "CRPS of a Normal": lambda p, y: normal_crps(y - p).mean(),
    "functional Tweedie": lambda p, y: metrics.tweedie_deviance_score(p, y, 1.5),
    "beside a bias": lambda p, y: (p.mean() - y.mean()).abs() + (p - y).abs().mean(),
    "functional MAE": metrics.mean_absolute_error,
    "functional correlation": metrics.pearson_corrcoef,
}
GIVEN = [
    *((loss, meant) for loss in OF_CLASSES for meant in (kept, next_tokens)),
    *((loss, odd) for loss in OF_TWO_CLASSES),
    ("focal", binary),
    *((loss, unscaled) for loss in OF_VALUES),
]


@pytest.mark.parametrize(("loss", "meant"), GIVEN)
def test_what_a_loss_is_given_is_read(loss, meant):
    function = {odd: OF_TWO_CLASSES, binary: OF_TWO_CLASSES, unscaled: OF_VALUES}.get(meant, OF_CLASSES)[loss]
    options = {"probabilities": False} if meant in (odd, binary) else {}
    model = Stepping(lambda m, b: function(*meant(m, b)))
    assert assert_read_as(model, meant, RobustConformalCallback(rho=0), **options)[1] == []


def test_smoothed_binary_labels_are_read_as_the_batch_holds_them():
    def step(m, b):
        losses = F.binary_cross_entropy_with_logits(m.net(b["x"]), 0.8 * b["y"] + 0.1, reduction="none")
        return (losses * (b["y"] >= 0)).mean()

    loader = changed_batches(y=lambda b, _: (b["teacher"] > 0).float())
    model, callback = Stepping(step), RobustConformalCallback(rho=0)
    with our_warnings() as said:
        make_trainer(callback).validate(model, loader(0), verbose=False)
    rows = meant_rows(model, lambda m, b: (m.net(b["x"]), b["y"]), loader(0))
    assert_calibrated_on(callback.predictor, *rows, task="multilabel")
    assert said == []


@pytest.mark.parametrize(
    "loss", ["two logarithms", "log-sigmoids", "focal", "stable", "stable by the complement", "signs"]
)
def test_a_step_may_take_the_complement_of_the_batchs_labels_for_its_own(loss):
    def meant(m, b):
        return estimate(m, b), 1 - b["y"] % 2

    model = Stepping(lambda m, b: OF_TWO_CLASSES[loss](*meant(m, b)))
    assert assert_read_as(model, meant, RobustConformalCallback(rho=0), probabilities=False)[1] == []


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y: (p.softmax(1) * (torch.arange(CLASSES)[:, None] - torch.arange(CLASSES)).square()[y]).sum(),
        lambda p, y: -(torch.tensor([1.0, 2, 3, 99]) * smoothed(y) * p.log_softmax(1)).sum(),
        lambda p, y: (p.softmax(1).cumsum(1) - one_hot(y).cumsum(1)).square().sum(),
    ],
    ids=["costs", "weighted and smoothed", "cumulative"],
)
def test_a_target_that_is_not_heaviest_at_the_label_does_not_replace_it(loss):
    assert_read_as(Stepping(lambda m, b: loss(*plain(m, b))), plain)


def errors(m, b):
    return m.reg(b["seq"])[..., 0] - b["series"]


def huber_in_full(m, b):
    p, y = m.reg(b["seq"])[..., 0], b["series"]
    return torch.where((p - y).abs() < 1, (p - y) ** 2 / 2, (p - y).abs() - 0.5)


def token_scores(m, b):
    return m.net(b["seq"]).log_softmax(-1)


def from_a_window(m, b):
    past = b["x"][:, :-1]
    level = past.mean(1, keepdim=True)
    return (m.reg(F.pad(past - level, (0, 1))) + level)[:, 0], b["x"][:, -1]


def only_later_batches_mask(m, b):
    return b["value"] > 50 * min(m.index, 1)


def later(m, b):
    return [part[only_later_batches_mask(m, b)] for part in values(m, b)]


def two_classes_masked(m, b):
    p, y = m.reg(b["seq"])[..., 0].sigmoid(), (b["tags"] > 1).float()
    return -masked_mean(y * p.log() + (1 - y) * (1 - p).log(), b["real"])


class MaskedNormal(D.Normal):
    def __init__(self, mean, mask):
        super().__init__(mean, 1.0)
        self.base, self.mask = D.Normal(mean, 1.0), mask

    def log_prob(self, value):
        return self.base.log_prob(value).where(self.mask, 0)


MASKED = {
    "within a distribution": (
        lambda m, b: MaskedNormal(m.reg(b["seq"])[..., 0], b["real"]).log_prob(b["series"]).sum(),
        real_steps,
    ),
    "product": (lambda m, b: masked_mean(errors(m, b).abs(), b["real"]), real_steps),
    "product before the square": (lambda m, b: (errors(m, b) * b["real"]).square().sum(), real_steps),
    "where": (lambda m, b: torch.where(b["real"], errors(m, b) ** 2, 0).sum(), real_steps),
    "where before": (lambda m, b: errors(m, b).where(b["real"], 0).abs().sum(), real_steps),
    "NaN": (lambda m, b: errors(m, b).abs().masked_fill(~b["real"], torch.nan).nanmean(), real_steps),
    "Huber with each error written anew": (lambda m, b: masked_mean(huber_in_full(m, b), b["real"]), real_steps),
    "flat likelihood": (
        lambda m, b: (-D.Laplace(m.reg(b["seq"])[..., 0], 1).log_prob(b["series"])).view(-1) * b["real"].view(-1),
        real_steps,
    ),
    "after a view and back": (lambda m, b: errors(m, b).abs().view(-1).view_as(b["real"]) * b["real"], real_steps),
    "after a sum over time, which is first": (
        lambda m, b: (m.reg(b["seq"])[..., 0].T - b["series"].T).abs().sum(dim=0) * b["keep"],
        lambda m, b: (m.reg(b["seq"])[b["keep"]].flatten(), b["series"][b["keep"]].flatten()),
    ),
    "index": (lambda m, b: errors(m, b)[b["real"]].abs().mean(), real_steps),
    "pinball": (lambda m, b: masked_mean(pinball(errors(m, b), 0.3), b["real"]), real_steps),
    "target in place of the prediction": (
        lambda m, b: F.mse_loss(torch.where(b["real"], m.reg(b["seq"])[..., 0], b["series"]), b["series"]),
        real_steps,
    ),
    "likelihood": (
        lambda m, b: masked_mean(D.Laplace(m.reg(b["seq"])[..., 0], 1).log_prob(b["series"]), b["real"]),
        real_steps,
    ),
    "Categorical": (
        lambda m, b: masked_mean(D.Categorical(logits=m.net(b["seq"])).log_prob(b["tags"]), b["real"]),
        real_tokens,
    ),
    "gather": (
        lambda m, b: masked_mean(token_scores(m, b).gather(2, b["tags"][..., None])[..., 0], b["real"]),
        real_tokens,
    ),
    "one-hot": (lambda m, b: masked_mean((token_scores(m, b) * one_hot(b["tags"])).sum(-1), b["real"]), real_tokens),
    "logits and one-hot alike": (
        lambda m, b: (
            m.net(b["seq"]).masked_fill(~b["real"][..., None], 0).log_softmax(-1)
            * (one_hot(b["tags"]) * b["real"][..., None])
        ).sum(),
        real_tokens,
    ),
    "masked one-hot": (
        lambda m, b: (token_scores(m, b) * (one_hot(b["tags"]) * b["real"][..., None])).sum(),
        real_tokens,
    ),
    "two classes": (two_classes_masked, lambda m, b: (real_steps(m, b)[0], (b["tags"] > 1)[b["real"]].long())),
    "accuracy": (lambda m, b: ((m.net(b["x"]).argmax(1) == b["y"]) & b["keep"]).sum(), kept),
    "only in later batches": (
        lambda m, b: ((estimate(m, b) - b["value"]).abs() * only_later_batches_mask(m, b)).mean(),
        later,
    ),
    "window": (
        lambda m, b: masked_mean(torch.sub(*from_a_window(m, b)).abs(), b["keep"]),
        lambda m, b: [part[b["keep"]] for part in from_a_window(m, b)],
    ),
}


@pytest.mark.parametrize("habit", MASKED)
def test_masked_rows_do_not_count(habit):
    step, meant = MASKED[habit]
    options = {"probabilities": False} if habit == "two classes" else {}
    assert assert_read_as(Stepping(step), meant, RobustConformalCallback(rho=0), **options)[1] == []


def test_rounded_numbers_are_no_labels():
    def meant(m, b):
        return unscaled(m, b)[0].round(), b["value"].round()

    assert assert_read_as(Stepping(lambda m, b: F.l1_loss(*meant(m, b))), meant)[1] == []


def test_a_column_that_the_batch_picks_is_part_of_the_prediction():
    def meant(m, b):
        return m.net(b["x"]).gather(1, b["y"][:, None])[:, 0], b["value"]

    assert assert_read_as(Stepping(lambda m, b: (meant(m, b)[0] - b["value"]).square().mean()), meant)[1] == []


def assert_predicts(model, callback, deployed):
    """Also from a checkpoint, which holds no code."""
    trainer = make_trainer(callback)
    trainer.validate(model, batches(), verbose=False)
    trainer.save_checkpoint("a.ckpt")
    restored = RobustConformalCallback()
    with our_warnings() as said:
        make_trainer(restored).predict(model, batches(2), ckpt_path="a.ckpt", weights_only=True)
    expected = callback.predictor(meant_rows(model, deployed, batches(2))[0])
    torch.testing.assert_close(torch.cat(restored.predicted_sets), expected, rtol=1e-4, atol=1e-4)
    assert said == []


@pytest.mark.parametrize(
    "error",
    [
        lambda out, level, y: y - out - level,
        lambda out, level, y: out - y + level,
        lambda out, level, y: level + out - y,
        lambda out, level, y: level - (y - out),
        lambda out, level, y: level + (out - y),
    ],
)
def test_a_level_is_part_of_the_prediction_wherever_it_stands_in_the_error(error):
    def meant(m, b):
        return estimate(m, b) + b["scale"], b["value"]

    model = Stepping(lambda m, b: error(estimate(m, b), b["scale"], b["y"]).square().mean())
    callback, said = assert_read_as(model, meant, make_loader=with_values_as_y)
    assert said == []
    assert "add with the batch" in str(callback.state_dict()["reading"]["scale"])


def positive(out, column):
    return F.softplus(out[:, column]) + 0.5


def mixture(out):
    return D.MixtureSameFamily(D.Categorical(logits=out[:, :2]), D.Normal(50 + 9 * out[:, 2:], 3.0))


DENSITIES = {
    "Normal": lambda out: D.Normal(50 + 8 * out[:, 0], positive(out, 1)),
    "StudentT": lambda out: D.StudentT(2 + positive(out, 2), 50 + out[:, 0], positive(out, 1)),
    "Gamma": lambda out: D.Gamma(50 * positive(out, 0), positive(out, 1)),
    "LogNormal": lambda out: D.LogNormal(4 + out[:, 0] / 9, positive(out, 1) / 9),
    "Poisson": lambda out: D.Poisson((4 + out[:, 0]).exp()),
    "NegativeBinomial": lambda out: D.NegativeBinomial(30 * positive(out, 0), logits=out[:, 1]),
    "mixture": mixture,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_likelihood_gives_intervals_by_its_spread_also_in_predict(name):
    def density(m, b):
        return DENSITIES[name](m.net(b["x"]))

    def meant(m, b):
        return torch.stack([density(m, b).mean, density(m, b).stddev], dim=1), b["value"].round()

    model = Stepping(
        lambda m, b: -density(m, b).log_prob(b["value"].round()).mean(), predict=lambda m, b: density(m, b).mean
    )
    callback, said = assert_read_as(model, meant, score="normalized")
    assert said == []
    assert callback.predictor.calibration.direction.width == HIDDEN
    assert_predicts(model, callback, meant)


@pytest.mark.parametrize(
    "density_of",
    [D.Cauchy, lambda loc, scale: D.TransformedDistribution(D.Normal(0 * loc, 1), D.AffineTransform(loc, scale))],
    ids=["Cauchy", "transformed"],
)
def test_a_likelihood_without_moments_gives_intervals_by_its_location_and_scale(density_of):
    def meant(m, b):
        out = m.net(b["x"])
        return torch.stack([50 + out[:, 0], positive(out, 1)], dim=1), b["value"]

    def step(m, b):
        out = m.net(b["x"])
        return -density_of(50 + out[:, 0], positive(out, 1)).log_prob(b["value"]).mean()

    _, said = assert_read_as(Stepping(step), meant, score="normalized")
    assert said == []


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda m, b: m.reg(b["x"])[:, 0].exp(), "returns another"),
        (lambda m, b: m.other(b["x"])[:, 0], "but `predict_step` runs"),
        (lambda m, b: {"preds": m.other(b["x"])[:, 0].exp()}, "but `predict_step` runs"),
    ],
    ids=["another scale", "another head", "both"],
)
def test_predict_warns_if_its_sets_are_not_for_what_the_step_returns(predict, message):
    model = Stepping(lambda m, b: F.l1_loss(m.reg(b["x"])[:, 0], b["value"]), predict=predict, other=mlp(1))
    trainer = make_trainer(RobustConformalCallback())
    trainer.validate(model, batches(), verbose=False)
    with pytest.warns(UserWarning, match=message):
        trainer.predict(model, batches())


def test_a_likelihood_on_the_scale_of_each_window_is_repeated_in_predict():
    def parts(m, b):
        out = m.net(b["seq"])
        return out[..., 0] * b["scale"][:, None] + b["x"][:, :1], out[..., 1].exp() * b["scale"][:, None]

    def step(m, b):
        return -masked_mean(D.Independent(D.Normal(*parts(m, b)), 1).log_prob(b["series"]), b["keep"])

    def meant(m, b):
        return torch.stack(parts(m, b), dim=-1)[b["keep"]].flatten(0, 1), b["series"][b["keep"]].flatten()

    model = Stepping(step, predict=lambda m, b: parts(m, b)[0])
    callback, said = assert_read_as(model, meant, score="normalized")
    assert said == []
    assert_predicts(model, callback, lambda m, b: [torch.stack(parts(m, b), dim=-1)])
    model.steps["predict"] = lambda m, b: m.net(b["seq"])
    assert_predicts(model, callback, lambda m, b: [torch.stack(parts(m, b), dim=-1)])


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.spread = mlp(1), mlp(1)

    def forward(self, x):
        return self.mean(x)[:, 0], self.spread(x)[:, 0].exp()


@pytest.mark.parametrize("score", [None, "normalized"])
def test_a_mean_that_the_model_hands_over_stays_the_predictors_input_unless_the_spread_is_asked_for(score):
    def meant(m, b):
        return (m.both(b["x"])[0] if score is None else torch.stack(m.both(b["x"]), dim=1)), b["value"]

    model = Stepping(lambda m, b: -D.Normal(*m.both(b["x"])).log_prob(b["value"]).mean(), both=TwoHeads())
    assert assert_read_as(model, meant, RobustConformalCallback(score=score), score=score)[1] == []


def in_a_loop(quantiles, target):
    return torch.stack([pinball(target - quantiles[:, k], level) for k, level in enumerate(LEVELS)], dim=1)


QUANTILE_LOSSES = {
    "broadcast": lambda p, y: pinball(y[:, None] - p),
    "repeated target": lambda p, y: pinball(y[:, None].expand_as(p) - p),
    "two hinges": lambda p, y: LEVELS * (y[:, None] - p).relu() + (1 - LEVELS) * (p - y[:, None]).relu(),
    "tilted": lambda p, y: (lambda error: error.abs() + (2 * LEVELS - 1) * error)(y[:, None] - p),
    "loop": in_a_loop,
    "stacked target": lambda p, y: pinball(torch.stack([y] * len(LEVELS), dim=1) - p),
    "reshaped target": lambda p, y: pinball(y.repeat_interleave(len(LEVELS)).view_as(p) - p),
    "weighted Huber": lambda p, y: (
        (LEVELS - (y[:, None] - p < 0).float()).abs() * F.huber_loss(p, y[:, None].expand_as(p), reduction="none")
    ),
    "weighted L1": lambda p, y: (
        torch.where(y[:, None] > p, LEVELS, 1 - LEVELS) * F.l1_loss(p, y[:, None].expand_as(p), reduction="none")
    ),
}


@pytest.mark.parametrize("style", QUANTILE_LOSSES)
@pytest.mark.parametrize("is_unscaled", [False, True])
@pytest.mark.sampled
def test_several_quantiles_are_read_as_a_band(style, is_unscaled):
    def quantiles(m, b):
        return m.net(b["x"]) * 8 + 50 if is_unscaled else m.net(b["x"])

    def step(m, b):
        return masked_mean(QUANTILE_LOSSES[style](quantiles(m, b), b["value"]).sum(1), b["keep"])

    model = Stepping(step, predict=lambda m, b: m.net(b["x"]))
    callback, said = assert_read_as(
        model, lambda m, b: (quantiles(m, b)[b["keep"]], b["value"][b["keep"]]), score="cqr"
    )
    assert said == []
    assert_predicts(model, callback, lambda m, b: [quantiles(m, b)])


@pytest.mark.parametrize(
    "change",
    [
        lambda out: (out[:, 0] + 4).exp(),
        lambda out: 50 * F.softplus(out.squeeze()),
        lambda out: out.view(len(out)).sigmoid().mul_(100).clamp(min=20),
        lambda out: torch.expm1(out[:, 0] * torch.tensor([0.3]) + 4),
        lambda out: 10 ** (out[:, 0] + 1),
        lambda out: torch.special.expm1(out[:, 0] + 4),
        lambda out: out[:, 0] * np.float32(8) + np.float64(50),
        lambda out: torch.cat([out, -out], dim=1).softmax(1) @ torch.tensor([30.0, 70.0]),
    ],
)
def test_predict_repeats_a_change_that_has_a_name(change):
    def meant(m, b):
        return change(m.reg(b["x"])), b["value"]

    model = Stepping(
        lambda m, b: F.l1_loss(*(part[b["keep"]] for part in meant(m, b))), predict=lambda m, b: m.reg(b["x"])
    )
    assert_predicts(model, RobustConformalCallback(rho=0), meant)


def test_predict_takes_all_steps_of_a_forecast_that_the_loss_flattens():
    def forecast(m, b):
        return m.reg(b["seq"].flatten(0, 1)).view(b["series"].shape) * 2

    model = Stepping(lambda m, b: F.l1_loss(forecast(m, b).flatten(), b["series"].flatten()), predict=forecast)
    assert_predicts(model, RobustConformalCallback(rho=0), lambda m, b: [forecast(m, b)])


def test_predict_knows_the_raw_output_after_a_trip_through_numpy():
    model = Stepping(lambda m, b: F.l1_loss(*unscaled(m, b)), predict=lambda m, b: {"preds": estimate(m, b).numpy()})
    assert_predicts(model, RobustConformalCallback(rho=0), unscaled)


def test_a_test_step_that_only_scores_one_quantile_is_held_to_the_band():
    def meant(m, b):
        return m.net(b["x"]) * 8 + 50, b["y"]

    model = Stepping(
        lambda m, b: pinball(b["y"][:, None] - meant(m, b)[0]).mean(),
        lambda m, b: F.l1_loss(meant(m, b)[0][:, 1], b["y"]),
    )
    assert_read_as(model, meant, make_loader=with_values_as_y, score="cqr")


def test_a_test_step_without_the_likelihood_is_asked_for_the_spread_and_the_line_works():
    def meant(m, b):
        density = DENSITIES["Normal"](m.net(b["x"]))
        return torch.stack([density.mean, density.stddev], dim=-1), b["y"]

    def step(m, b):
        return -DENSITIES["Normal"](m.net(b["x"])).log_prob(b["y"]).mean()

    with pytest.raises(ValueError, match=r"torch.stack\(\[mean, deviation\]"):
        assert_read_as(
            Stepping(step, lambda m, b: F.l1_loss(meant(m, b)[0][:, 0], b["y"])), meant, make_loader=with_values_as_y
        )
    model = Stepping(step, lambda m, b: {"preds": meant(m, b)[0]})
    assert assert_read_as(model, meant, make_loader=with_values_as_y, score="normalized")[1] == []


@pytest.mark.parametrize("change", [lambda out: (out - out.mean()).exp(), lambda out: out.exp() + torch.rand(1)])
def test_predict_does_not_repeat_what_mixes_examples_or_is_random(change):
    model, callback = (
        Stepping(lambda m, b: F.l1_loss(change(estimate(m, b)), b["value"]), predict=estimate),
        RobustConformalCallback(rho=0),
    )
    make_trainer(callback).validate(model, batches(), verbose=False)
    with pytest.raises(ValueError, match="needs the same from `predict_step`"):
        make_trainer(callback).predict(model, batches())


@pytest.mark.parametrize("name", ["save", "no_such_function"])
def test_a_stored_recipe_runs_nothing_but_arithmetic(tmp_path, name):
    model = Stepping(lambda m, b: F.l1_loss(estimate(m, b).exp(), b["value"]), predict=estimate)
    trainer = make_trainer(RobustConformalCallback(rho=0))
    trainer.validate(model, batches(), verbose=False)
    trainer.save_checkpoint("a.ckpt")
    content = torch.load("a.ckpt")
    (state,) = content["callbacks"].values()
    state["reading"]["recipe"][-1].update(
        function=("torch", name), args=("tuple", [("plain", 1), ("plain", "planted")])
    )
    torch.save(content, "a.ckpt")
    with pytest.raises(ValueError, match="needs the same from `predict_step`"):
        make_trainer(RobustConformalCallback(rho=0)).predict(model, batches(), ckpt_path="a.ckpt")
    assert not (tmp_path / "planted").exists()


def test_a_step_that_changes_in_one_late_batch_is_read_in_that_batch_too():
    def meant(m, b):
        return None if m.index == 37 else kept(m, b) if m.index == 22 else plain(m, b)

    def step(m, b):
        return m.net(b["x"]).sum() if m.index == 37 else F.cross_entropy(*meant(m, b))

    assert assert_read_as(Stepping(step), meant, make_loader=lambda seed: batches(seed, size=5))[1] == []


def logged_first(m, error):
    m.log("error_without_level", error.abs().mean())
    return error[:, 0]


def checked_first(m, error):
    assert error.isfinite().all()
    return error[:, 0]


@pytest.mark.parametrize("on_the_way", [lambda m, error: error.clone().squeeze(1), logged_first, checked_first])
def test_a_later_level_is_found_behind_a_copy_a_check_or_a_statistic(on_the_way):
    def step(m, b):
        return (on_the_way(m, m.reg(b["x"]) - b["value"][:, None]) + b["scale"]).abs().mean()

    def meant(m, b):
        return estimate(m, b) + b["scale"], b["value"]

    assert assert_read_as(Stepping(step), meant)[1] == []
    assert_predicts(Stepping(step, predict=lambda m, b: meant(m, b)[0]), RobustConformalCallback(rho=0), meant)


class EachClassApart(torch.nn.CrossEntropyLoss):
    """A binary focal loss for each class, on the rows that `chosen` gives."""

    def __init__(self, chosen):
        super().__init__(ignore_index=255)
        self.chosen = chosen

    def forward(self, logits, labels):
        rows, total = self.chosen(labels), 0
        for label in range(CLASSES):
            is_label = (labels == label)[rows].float()
            each = F.binary_cross_entropy_with_logits(logits[:, label][rows], is_label, reduction="none")
            total += ((1 - (-each).exp()) ** 2 * each).mean()
        return total


@pytest.mark.parametrize(
    ("chosen", "warns"), [(lambda y: y != 255, False), (lambda y: y != 0, True), (lambda y: (y != 255) & (y > 0), True)]
)
def test_a_loss_class_may_leave_out_its_ignored_label_and_no_other(chosen, warns):
    model = Stepping(lambda m, b: m.loss(m.net(b["x"]), b["y"]), loss=EachClassApart(chosen))
    loader = changed_batches(y=lambda b, _: b["y"].where(b["keep"], 255))
    _, said = assert_read_as(model, lambda m, b: (m.net(b["x"])[b["keep"]], b["y"][b["keep"]]), make_loader=loader)
    assert bool(said) == warns
