"""A `predict_step` that returns arrays or lists is held to the calibrated scale as one that returns tensors is."""

import numpy as np
import pytest
import torch

from tests.callback.capture.test_habits import MSE
from tests.callback.capture.test_roll_outs import said_in_predict


def raw(m, b):
    return m.reg(b["x"])[:, 0]


def said(predict, calibrated=raw):
    return said_in_predict(lambda m, b: MSE(calibrated(m, b), b["value"]), lambda m, b: predict(raw(m, b), b))[0]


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
    assert said(lambda out, b: 8 * out.numpy() + 50, lambda m, b: 8 * raw(m, b) + 50) == []
