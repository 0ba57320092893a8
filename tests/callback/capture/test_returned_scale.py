"""What `predict_step` returns is held to the calibrated scale, also if it is an array, a list or a mean."""

import numpy as np
import pytest
import torch
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, batches, our_warnings
from tests.callback.capture.test_habits import CE, MSE, estimate
from tests.callback.capture.test_roll_outs import said_in_predict
from tests.callback.capture.test_unsupported import BCE
from tests.helpers import make_trainer


def said(predict, calibrated=estimate):
    return said_in_predict(lambda m, b: MSE(calibrated(m, b), b["value"]), lambda m, b: predict(estimate(m, b), b))[0]


@pytest.mark.parametrize(
    "predict",
    [
        lambda out, b: (8 * out + 50).cpu().numpy(),
        lambda out, b: (out + b["scale"]).tolist(),
        lambda out, b: {"forecast": np.expm1(out.numpy()), "truth": b["value"].numpy()},
        lambda out, b: torch.from_numpy(8 * out.numpy() + 50),
    ],
)
def test_another_scale_gets_a_warning(predict):
    (warning,) = said(predict)
    assert "`predict_step` returns another" in warning


@pytest.mark.parametrize(
    "predict",
    [
        lambda out, b: out.cpu().numpy().astype(float),
        lambda out, b: (out.numpy().reshape(-1, 1), b["value"].numpy()),
        lambda out, b: (out.tolist(), b["value"].tolist()),
        lambda out, b: (out + torch.randn(7, 1)).numpy(),
    ],
)
def test_the_same_scale_and_samples_get_none(predict):
    assert said(predict) == []


def test_numpy_may_make_the_change_that_calibration_saw():
    assert said(lambda out, b: 8 * out.numpy() + 50, lambda m, b: 8 * estimate(m, b) + 50) == []


DENSITIES = {
    "normal": lambda out: D.Normal(out[:, 0], out[:, 1].exp()),
    "student": lambda out: D.StudentT(4, out[:, 0], out[:, 1].exp()),
    "log-normal": lambda out: D.LogNormal(out[:, 0], out[:, 1].sigmoid()),
}


@pytest.mark.parametrize("density", DENSITIES.values(), ids=DENSITIES)
@pytest.mark.parametrize(
    ("predict", "warns"),
    [
        (lambda made, b: 8 * made.mean + 50, True),
        (lambda made, b: torch.stack([made.mean * b["scale"], made.stddev * b["scale"]], dim=-1), True),
        (lambda made, b: np.expm1(made.mean.numpy()), True),
        (lambda made, b: (made.mean.numpy(), made.variance.numpy()), False),
        (lambda made, b: (made.mean - made.stddev, made.mean + made.stddev), False),
        (lambda made, b: made.sample((3,)), False),
    ],
)
def test_a_likelihoods_mean_on_another_scale_gets_a_warning(density, predict, warns):
    def made(m, b):
        return density(m.net(b["x"]))

    warnings, _ = said_in_predict(lambda m, b: -made(m, b).log_prob(b["scale"]), lambda m, b: predict(made(m, b), b))
    assert ["`predict_step` returns another" in warning for warning in warnings] == [True] * warns


@pytest.mark.parametrize("stage", ["test", "predict"])
@pytest.mark.parametrize(("slope", "warns"), [(8, False), (3, True)])
def test_named_predictions_from_numpy_are_held_to_the_calibrated_scale(stage, slope, warns):
    def named(m, b):
        return {"preds": slope * estimate(m, b).numpy() + 50, "target": b["value"].numpy()}

    model = Stepping(lambda m, b: MSE(8 * estimate(m, b) + 50, b["value"]), test=named, predict=named)
    trainer = make_trainer(RobustConformalCallback(rho=0))
    trainer.validate(model, batches(), verbose=False)
    with our_warnings() as warnings:
        getattr(trainer, stage)(model, batches(1))
    assert any("gets other predictions" in warning for warning in warnings) == warns


@pytest.mark.parametrize(
    ("head", "loss", "link"),
    [
        (estimate, lambda out, b: BCE(out, b["keep"].float()), torch.sigmoid),
        (lambda m, b: m.net(b["x"]), lambda out, b: CE(out, b["y"]), lambda out: out.softmax(1)),
    ],
)
def test_probabilities_in_an_array_get_the_sets_of_their_logits_and_other_scores_a_warning(head, loss, link):
    def step(m, b):
        return loss(head(m, b), b)

    def run(change):
        torch.manual_seed(0)
        return said_in_predict(step, lambda m, b: {"preds": change(head(m, b))})

    warnings, sets = run(lambda out: link(out).numpy())
    assert warnings == []
    assert torch.equal(torch.cat(sets), torch.cat(run(torch.clone)[1]))
    (warning,), _ = run(lambda out: 3 * out.numpy())
    assert "gets other predictions" in warning
