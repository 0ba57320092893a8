"""Likelihoods whose mean or standard deviation is infinite, missing or estimated by sampling."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_quietly, batches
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


def test_a_library_whose_variance_fails_gets_intervals_round_its_mean():
    def meant(m, b):
        return torch.div(*shape_and_scale(m, b)), b["value"].round()

    assert_read_quietly(judged_by(WithoutVariance), meant)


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
