"""A step is read alike under each of torch's names for a function."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.callback._capture.follow.scale import Scale
from tests.callback.capture.steps import Stepping, assert_read_quietly, batches, our_warnings
from tests.callback.capture.test_habits import estimate, real_steps
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer

POINTWISE = [
    F.softsign,
    F.tanhshrink,
    F.hardswish,
    F.logsigmoid,
    lambda z: F.threshold(z, 0.1, 0.0),
    torch.absolute,
    torch.arctan,
    torch.arcsinh,
    torch.special.erf,
    torch.special.exp2,
    lambda z: torch.special.gammaln(1 + z.exp()),
]


@pytest.mark.parametrize("change", POINTWISE)
def test_predict_repeats_a_pointwise_change(change):
    def meant(m, b):
        return 8 * change(estimate(m, b)) + 50, b["value"]

    model = Stepping(lambda m, b: F.l1_loss(*meant(m, b)), predict=lambda m, b: m.reg(b["x"]))
    assert_predicts(model, RobustConformalCallback(rho=0), meant)


@pytest.mark.parametrize("bound", [torch.arctan, torch.arcsinh, torch.special.erf, torch.special.log1p, F.softsign])
def test_a_mask_is_followed_through_a_bounded_error(bound):
    def step(m, b):
        errors = torch.absolute(m.reg(b["seq"])[..., 0] - b["series"])
        return (bound(errors) * b["real"]).mean()

    assert_read_quietly(Stepping(step), real_steps)


def test_a_pinball_loss_may_spell_out_its_test():
    def step(m, b):
        preds = estimate(m, b)
        return ((b["value"] - preds) * (0.9 - torch.less(b["value"], preds).float())).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b), b["value"]))


def test_an_error_rate_by_not_equal_keeps_its_mask():
    model = Stepping(lambda m, b: (torch.not_equal(m.net(b["x"]).argmax(1), b["y"]) * b["keep"]).sum())
    assert_read_quietly(model, lambda m, b: (m.net(b["x"])[b["keep"]], b["y"][b["keep"]]))


@pytest.mark.parametrize("test", [torch.greater, torch.greater_equal, torch.less, torch.less_equal])
def test_rows_that_the_output_picks_get_a_warning(test):
    def step(m, b):
        preds = estimate(m, b)
        picked = test(preds, preds.mean())
        return F.mse_loss(preds[picked], b["value"][picked])

    with our_warnings() as said:
        make_trainer(RobustConformalCallback()).validate(Stepping(step), batches(), verbose=False)
    assert "the model's own output chooses those" in said[0]


def test_a_scale_that_was_stored_under_an_alias_still_matches():
    stored = {"steps": ("columns [0]", "plus 1", "absolute", "pow with 2"), "slope": 8.0, "offset": 50.0}
    assert Scale.from_state(stored) == Scale(("columns [0]", "plus 1", "abs", "pow with 2"), 8.0, 50.0)
