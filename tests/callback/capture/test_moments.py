"""Likelihoods whose mean or standard deviation is infinite, missing or estimated by sampling."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_quietly, batches, changed_batches, mlp
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer


def shape_and_scale(m, b):
    """The shapes lie on both sides of 1 and of 2, where the moments begin to exist."""
    output = m.net(b["x"])
    return 3 * (5 * output[:, 0]).sigmoid(), F.softplus(output[:, 1])


def judged_by(density_of):
    def step(m, b):
        return -density_of(*shape_and_scale(m, b)).log_prob(b["value"].round()).mean()

    return Stepping(step, predict=lambda m, b: m.net(b["x"]))


def of_inverse_gamma(shape, scale):
    centre = torch.where(shape > 1, scale / (shape - 1), scale / (shape + 1))
    return centre, torch.where(shape > 2, centre / (shape - 2).sqrt(), scale)


def of_pareto(shape, scale):
    centre = torch.where(shape > 1, scale * shape / (shape - 1), scale)
    return centre, torch.where(shape > 2, centre / (shape * (shape - 2)).sqrt(), scale)


def of_poisson(shape, _):
    rate = (shape - 1).relu()
    return rate, torch.where(shape > 1, rate.sqrt(), 1)


STAND_INS = {
    "InverseGamma": (D.InverseGamma, of_inverse_gamma),
    "Pareto": (lambda shape, scale: D.Pareto(scale, shape), of_pareto),
    "HalfCauchy": (lambda _, scale: D.HalfCauchy(scale), lambda _, scale: (scale, scale)),
    "a rate of 0": (lambda shape, _: D.Poisson((shape - 1).relu()), of_poisson),
}


@pytest.mark.parametrize("name", STAND_INS)
def test_something_stands_in_for_a_moment_that_is_of_no_use(name):
    density_of, columns_of = STAND_INS[name]

    def meant(m, b):
        return torch.stack(columns_of(*shape_and_scale(m, b)), dim=1), b["value"].round()

    assert_read_quietly(judged_by(density_of), meant, score="normalized")


def test_predict_repeats_the_stand_ins():
    def deployed(m, b):
        return [torch.stack(of_pareto(*shape_and_scale(m, b)), dim=1)]

    assert_predicts(judged_by(STAND_INS["Pareto"][0]), RobustConformalCallback(), deployed)


class WithoutVariance(D.Gamma):
    @property
    def variance(self):
        return None


class WithMethodForSpread(D.Gamma):
    def stddev(self):
        raise NotImplementedError


@pytest.mark.parametrize("kind", [WithoutVariance, WithMethodForSpread])
def test_a_library_whose_variance_fails_gets_intervals_round_its_mean(kind):
    def meant(m, b):
        return torch.div(*shape_and_scale(m, b)), b["value"].round()

    assert_read_quietly(judged_by(kind), meant)


class WithSampledMean(D.Normal):
    @property
    def mean(self):
        return self.sample((20,)).mean(dim=0)


def test_a_mean_that_is_estimated_by_sampling_leaves_the_random_state_alone():
    model, states = judged_by(WithSampledMean), []
    for callbacks in ([], [RobustConformalCallback()]):
        torch.manual_seed(0)
        make_trainer(*callbacks).validate(model, batches(), verbose=False)
        states.append(torch.get_rng_state())
    assert torch.equal(*states)


def test_a_constant_parameter_is_the_same_in_batches_of_another_size():
    def density(m, b):
        return D.Gamma(m.reg(b["x"])[:, 0].exp(), 0.02)

    def meant(m, b):
        return torch.stack([density(m, b).mean, density(m, b).stddev], dim=1), b["value"]

    model = Stepping(lambda m, b: -density(m, b).log_prob(b["value"]).mean())
    assert_read_quietly(model, meant, make_loader=lambda seed: batches(seed, size=50 + seed), score="normalized")


def test_a_first_count_of_0_or_1_does_not_make_a_binomial_binary():
    def density(m, b):
        return D.Binomial(3, m.reg(b["x"])[:, 0].sigmoid())

    def meant(m, b):
        return torch.stack([density(m, b).mean, density(m, b).stddev], dim=1), b["y"]

    loader = changed_batches(y=lambda b, index: b["y"].clamp(max=3 if index else 1).float())
    model = Stepping(lambda m, b: -density(m, b).log_prob(b["y"]).mean())
    assert_read_quietly(model, meant, make_loader=loader, score="normalized")


class Coin(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = mlp(1)

    def forward(self, x):
        return D.Bernoulli(self.body(x).sigmoid())


def test_logits_that_a_bernoulli_makes_of_its_chances_are_no_probabilities_in_predict():
    def step(m, b):
        return -m.coin(b["x"]).log_prob(b["keep"].float()[:, None]).mean()

    model = Stepping(step, predict=lambda m, b: m.coin(b["x"]).mean, coin=Coin())
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [m.coin.body(b["x"])])
