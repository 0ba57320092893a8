"""Pinball losses together with masks, loops and layouts."""

import pytest
import torch

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import TOKENS, Stepping, assert_read_quietly, batches, meant_rows, mlp
from tests.helpers import make_trainer


def pinball(quantiles, target, levels):
    return ((quantiles - target) * ((target <= quantiles).float() - levels)).abs()


def test_two_quantiles_may_meet_a_repeated_target():
    def step(m, b):
        return pinball(m.band(b["x"]), b["value"][:, None].expand(-1, 2), torch.tensor([0.05, 0.95])).mean()

    assert_read_quietly(Stepping(step, band=mlp(2)), lambda m, b: (m.band(b["x"]), b["value"]), score="cqr")


@pytest.mark.parametrize("masked", [lambda loss, keep: loss * keep, lambda loss, keep: loss[keep]])
def test_a_loop_over_quantiles_keeps_its_mask(masked):
    def step(m, b):
        columns = zip(m.band(b["x"]).unbind(1), (0.05, 0.5, 0.95), strict=True)
        return sum(masked(pinball(column, b["value"], level), b["keep"]).sum() for column, level in columns)

    def meant(m, b):
        return m.band(b["x"])[b["keep"]], b["value"][b["keep"]]

    assert_read_quietly(Stepping(step, band=mlp(3)), meant, score="cqr")


@pytest.mark.parametrize("dim", [0, 1])
@pytest.mark.parametrize("returned", [torch.clone, lambda quantiles: quantiles[..., 2]], ids=["all", "median"])
def test_predict_tells_the_quantiles_from_as_many_horizons_though_the_loss_got_them_transposed(dim, returned):
    def quantiles(m, b):
        return m.band(b["x"]).view(-1, TOKENS, TOKENS).sort(dim=-1).values

    def step(m, b):
        levels = torch.linspace(0.05, 0.95, TOKENS).view(-1, *[1] * (2 - dim))
        return pinball(quantiles(m, b).movedim(-1, dim), b["series"].unsqueeze(dim), levels).mean()

    model = Stepping(step, predict=lambda m, b: returned(quantiles(m, b)), band=mlp(TOKENS * TOKENS))
    callback = RobustConformalCallback(rho=0)
    trainer = make_trainer(callback)
    trainer.validate(model, batches(), verbose=False)
    trainer.predict(model, batches(1))
    (expected,) = meant_rows(model, lambda m, b: [callback.predictor(quantiles(m, b).flatten(0, 1))], batches(1))
    torch.testing.assert_close(torch.cat(callback.predicted_sets), expected.view(-1, TOKENS, 2))
