"""What the batch gives for each example or target reaches its own rows, however the step orders them."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from lightning_robust_cp import calibrate
from tests.callback.capture.steps import TOKENS, Stepping, batches, examples
from tests.callback.capture.test_doubts import validate
from tests.helpers import assert_same_calibration


def by_scale(b):
    order = b["scale"].argsort()
    return {key: part[order] for key, part in b.items()}


def forecast(m, b):
    """Being unscaled, these are taken from the loss, and not from the model's output."""
    return m.reg(b["seq"].flatten(0, 1)).view(-1, TOKENS) * 2


def judged(arrange):
    return lambda m, b: F.l1_loss(arrange(forecast(m, b)), arrange(b["series"]))


def returned(m, b):
    return {"preds": forecast(m, b)[..., None], "target": b["series"], "mask": b["real"]}


# The step, and whether it masks.
STEPS = {
    "time first": (judged(lambda part: part.T), False),
    "time first and flat": (judged(lambda part: part.T.flatten()), False),
    "reversed": (judged(lambda part: part.flip(0)), False),
    "sorted before the model": (lambda m, b: judged(lambda part: part)(m, by_scale(b)), False),
    "sorted and returned": (lambda m, b: returned(m, by_scale(b)), True),
    "masked": (lambda m, b: F.l1_loss(forecast(m, b)[b["real"]], b["series"][b["real"]]), True),
    "time first, with a returned mask": (lambda m, b: {"loss": judged(torch.t)(m, b), "mask": b["real"]}, True),
}


def calibrated(step, size=50, **options):
    model = Stepping(step)
    callback, said = validate(model, batches(size=size), **options)
    assert said == []
    everything = default_collate(examples())
    with torch.no_grad():
        return callback.predictor, forecast(model, everything), everything, model


@pytest.mark.parametrize("style", STEPS)
@pytest.mark.parametrize("key", ["y", "tags"], ids=["for each example", "for each target"])
def test_strata_follow_their_rows(style, key):
    step, masks = STEPS[style]
    predictor, preds, b, _ = calibrated(step, rho=0, strata_key=key)
    rows = b["real"] | (not masks)
    strata = b[key].view(len(preds), -1).expand(preds.shape)
    expected = calibrate(preds[rows], b["series"][rows], rho=0, strata=strata[rows])
    torch.testing.assert_close(predictor.threshold, expected.threshold)


@pytest.mark.parametrize("style", ["time first", "reversed", "sorted before the model"])
@pytest.mark.parametrize("size", [50, TOKENS], ids=["long batches", "square batches"])
def test_several_targets_stay_with_their_example_and_its_weight(style, size):
    predictor, preds, b, _ = calibrated(STEPS[style][0], size, rho=0, per_target=True, weight_key="scale")
    expected = calibrate(preds, b["series"], rho=0, per_target=True, weights=b["scale"])
    torch.testing.assert_close(predictor(preds, weights=b["scale"]), expected(preds, weights=b["scale"]))


def test_embeddings_follow_rows_that_the_step_reorders_after_the_head():
    predictor, preds, b, model = calibrated(STEPS["time first and flat"][0])
    with torch.no_grad():
        embeddings = model.reg[:2](b["seq"])
    assert_same_calibration(predictor, calibrate(preds[..., None], b["series"], embeddings))
