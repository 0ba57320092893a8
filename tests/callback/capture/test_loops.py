"""Forecasts that validation compares in parts, or flattened and masked."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import TOKENS, Stepping, batches, mlp, our_warnings
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer

FORECASTS = {
    "some columns": lambda out, b: out[:, TOKENS:],
    "with a level": lambda out, b: out[:, ::2] + b["scale"][:, None],
    "summed up": lambda out, b: out[:, :TOKENS].cumsum(1),
}
LOSSES = {
    "by step": lambda p, t, real: sum(F.l1_loss(p[real[:, i], i], t[real[:, i], i]) for i in range(TOKENS)),
    "by example": lambda *parts: sum((p[real] - t[real]).abs().sum() for p, t, real in zip(*parts, strict=True)),
    "flattened": lambda p, t, real: F.l1_loss(p.flatten()[real.flatten()], t.flatten()[real.flatten()]),
}


def forecaster(forecast, loss, width=2 * TOKENS):
    return Stepping(
        lambda m, b: loss(forecast(m.horizon(b["x"]), b), b["series"], b["real"]),
        predict=lambda m, b: m.horizon(b["x"]),
        horizon=mlp(width),
    )


@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", FORECASTS)
def test_predict_repeats_what_came_before_the_parts(name, loss, per_target):
    model, callback = forecaster(FORECASTS[name], LOSSES[loss]), RobustConformalCallback(rho=0, per_target=per_target)
    assert_predicts(model, callback, lambda m, b: [FORECASTS[name](m.horizon(b["x"]), b)])


@pytest.mark.parametrize("loss", ["by step", "flattened"])
def test_predict_keeps_the_order_in_which_the_columns_were_compared(loss):
    model = forecaster(lambda out, b: out.flip(1), LOSSES[loss], width=TOKENS)
    assert_predicts(model, RobustConformalCallback(rho=0), lambda m, b: [m.horizon(b["x"]).flip(1)])


def test_predict_asks_where_each_part_takes_only_some_of_an_examples_outputs():
    def step(m, b):
        rounds = zip(m.horizon(b["x"]), b["series"], strict=True)
        return sum(F.l1_loss(out[:TOKENS], target) for out, target in rounds)

    model = Stepping(step, predict=lambda m, b: m.horizon(b["x"]), horizon=mlp(2 * TOKENS))
    with pytest.raises(ValueError, match="needs the same from `predict_step`"):
        assert_predicts(model, RobustConformalCallback(rho=0), lambda m, b: [m.horizon(b["x"])[:, :TOKENS]])


def test_the_steps_of_one_example_share_its_covariates_though_the_batch_is_as_long():
    def step(m, b):
        out = m.two(b["seq"])
        densities = [torch.distributions.Normal(out[i, :, 0], out[i, :, 1].exp()) for i in range(len(out))]
        return -sum(density.log_prob(b["series"][i]).sum() for i, density in enumerate(densities))

    def figures(size):
        trainer = make_trainer(RobustConformalCallback(covariates_key="x"))
        return trainer.validate(model, batches(size=size), verbose=False)[0]

    model = Stepping(step, two=mlp(2))
    assert figures(TOKENS) == pytest.approx(figures(20), rel=1e-4)


def test_a_calibration_that_did_not_store_its_pooled_columns_agrees_with_the_same_step():
    model = forecaster(FORECASTS["some columns"], LOSSES["by step"])
    state = validate(model, rho=0)[0].state_dict()
    del state["reading"]["loops"]
    state["reading"]["scale"]["steps"] = ()
    callback = RobustConformalCallback(rho=0)
    callback.load_state_dict(state)
    with our_warnings() as said:
        make_trainer(callback).test(model, batches(1), verbose=False)
    assert said == []
