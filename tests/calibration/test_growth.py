"""`max_growth` where the table of promises does not reach: many classes, random scores, and what is said."""

import logging
import math
from unittest import mock

import pytest
import torch

from lightning_robust_cp import RobustConformalCallback, calibrate, scores
from lightning_robust_cp.callback._collection import condenser
from tests.helpers import Model, classification, fit, validated


@pytest.mark.parametrize("score", ["nll", "lac", "margin", scores.APS(randomized=False), scores.RAPS(randomized=False)])
@pytest.mark.parametrize(("rho", "dtype"), [(0.3, torch.float32), (math.inf, torch.bfloat16)])
@pytest.mark.sampled
def test_with_many_classes_the_threshold_is_the_largest_that_keeps_the_cap(score, rho, dtype):
    logits, labels, _ = classification(150, classes=200)
    logits = (2 * logits).to(dtype)
    options = {"score": score, "alpha": 0.4, "rho": rho}
    predictor = calibrate(logits, labels, max_growth=1.5, **options)
    by_label = torch.stack([predictor.scores(logits, torch.full_like(labels, label)) for label in range(200)])
    allowed = 1.5 * (by_label <= predictor.standard_threshold).sum()
    assert predictor.threshold == max(cut for cut in predictor.calibration_scores if (by_label <= cut).sum() <= allowed)
    assert 0 < predictor.rho < rho


@pytest.mark.parametrize("most_kept", [0, 2**29], ids=["condensed", "whole"])
def test_the_logged_sizes_of_random_sets_keep_the_cap(most_kept):
    with mock.patch.object(condenser, "MOST_KEPT_BYTES", most_kept):
        net = torch.nn.Linear(6, 1100)
        net.bias.data[:20] += 6
        callback = validated(Model(net), score="aps", alpha=0.5, rho=0.4, max_growth=1.3)
    figures = callback.evaluations["val"].metrics
    assert 1.2 < figures["set_size"] / figures["standard_set_size"] <= 1.3


def test_the_callback_says_once_what_rho_was_asked_for(caplog):
    with caplog.at_level(logging.INFO):
        fit(RobustConformalCallback(rho=0.25, max_growth=1.1), max_epochs=3)
    (record,) = {record for record in caplog.records if "max_growth" in record.getMessage()}
    assert "lowers rho from 0.25 to" in record.getMessage()


@pytest.mark.parametrize("value", [0.5, math.nan, "2", True])
def test_a_cap_that_is_no_factor_is_refused(value):
    with pytest.raises(ValueError, match="`max_growth` must be a factor"):
        calibrate(*classification(), max_growth=value)
