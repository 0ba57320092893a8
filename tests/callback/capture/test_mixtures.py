"""A mixture by hand is read as `MixtureSameFamily` is."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import TOKENS, Stepping, assert_read_quietly, batches, mlp, question
from tests.callback.capture.test_critics import with_only
from tests.callback.capture.test_own_losses import assert_predicts

PARTS = 3
SPELLINGS = {
    "logsumexp": lambda logits, each: (logits.log_softmax(1) + each).logsumexp(1),
    "guarded weights": lambda logits, each: torch.logsumexp(each + (logits.softmax(1) + 1e-9).log(), dim=-1),
    "densities": lambda logits, each: (each.exp() * logits.softmax(1)).sum(dim=1).log(),
}
TOTALS = {
    "all": (lambda losses, keep: losses.mean(), torch.ones_like),
    "product": (lambda losses, keep: (losses * keep).sum(), torch.clone),
    "index": (lambda losses, keep: losses[keep].sum(), torch.clone),
}


def parts(m, b, shape=()):
    logits, means, scales = m.parts(b["x"]).unflatten(1, (3, PARTS, *shape)).unbind(1)
    return logits.reshape(len(logits), PARTS, -1)[..., 0], D.Normal(means, F.softplus(scales) + 0.5)


def moments(logits, density):
    whole = D.MixtureSameFamily(D.Categorical(logits=logits), density)
    return torch.stack([whole.mean, whole.stddev], dim=-1)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("total", TOTALS)
@pytest.mark.parametrize("size", [PARTS, 239])
def test_a_mixture_by_hand_gives_its_mean_and_spread(spelling, total, size):
    summed, counted = TOTALS[total]

    def step(m, b):
        logits, density = parts(m, b)
        return summed(-SPELLINGS[spelling](logits, density.log_prob(b["scale"][:, None])), b["keep"])

    def meant(m, b):
        return moments(*parts(m, b))[counted(b["keep"])], b["scale"][counted(b["keep"])]

    def make_loader(seed):
        return batches(seed, size, count=60 if size == PARTS else 240)

    assert_read_quietly(Stepping(step, parts=mlp(3 * PARTS)), meant, make_loader=make_loader, score="normalized")


@pytest.mark.parametrize("is_independent", [True, False])
def test_a_mixture_over_several_targets_gives_intervals_in_predict(is_independent):
    def step(m, b):
        logits, density = parts(m, b, [TOKENS])
        target = b["series"][:, None].expand(-1, PARTS, -1)
        each = D.Independent(density, 1).log_prob(target) if is_independent else density.log_prob(target).sum(-1)
        return -SPELLINGS["logsumexp"](logits, each).mean()

    def deployed(m, b):
        logits, density = parts(m, b, [TOKENS])
        return moments(logits, D.Independent(density, 1)), b["series"]

    model = Stepping(step, predict=lambda m, b: m.parts(b["x"]), parts=mlp(3 * PARTS * TOKENS))
    assert_read_quietly(model, lambda m, b: [side.flatten(0, 1) for side in deployed(m, b)], score="normalized")
    assert_predicts(model, RobustConformalCallback(), deployed)


def test_weights_that_see_the_target_make_no_prediction():
    def step(m, b):
        _, density = parts(m, b)
        each = density.log_prob(b["scale"][:, None])
        return -(each + -(density.mean - b["scale"][:, None]).square()).logsumexp(1).mean()

    model = Stepping(step, parts=mlp(3 * PARTS))
    assert "depend on the target" in question(model, with_only("x", "scale")(0))


def test_a_weighted_sum_over_different_targets_is_no_mixture():
    def step(m, b):
        return (D.Normal(m.reg(b["seq"])[..., 0], 2.0).log_prob(b["series"]).exp() * b["real"]).sum(1).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.reg(b["seq"])[b["real"]][:, 0], b["series"][b["real"]]))
