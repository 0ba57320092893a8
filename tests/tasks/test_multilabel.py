import math

import pytest
import torch

from lightning_robust_cp import RobustCoverage, SetSize, WorstSlabCoverage, calibrate, evaluate
from tests.tasks.simulation import assert_reaches, recall, tags, worst_mean

TASK = {"task": "multilabel"}


def test_the_threshold_is_that_of_conformal_risk_control():
    logits, target, _ = tags(200)
    probabilities = logits.double().sigmoid()
    n = len(recall(logits > 0, target))
    admissible = [
        cut
        for cut in probabilities[target == 1]
        if ((1 - recall(probabilities >= cut, target)).sum() + 1) / (n + 1) <= 0.1
    ]
    for preds in (logits, probabilities):
        assert torch.equal(calibrate(preds, target, rho=0, **TASK)(preds), probabilities >= max(admissible))


@pytest.mark.parametrize("rho", [0, 0.03])
def test_recall_holds_under_the_worst_shift(rho):
    logits, target, _ = tags(4000, seed=999)
    recalls = [recall(calibrate(*tags(200, seed=seed)[:2], rho=rho, **TASK)(logits), target) for seed in range(60)]
    assert_reaches(
        [worst_mean(values, rho) if rho else values.mean() for values in recalls], 0.9, 0.94 if rho else 0.91
    )


@pytest.mark.parametrize("rho", ["regression", "classification", "kernel", "sampling", "covariates"])
def test_an_estimated_rho_protects_the_hard_examples(rho):
    predictor, (logits, target, embeddings) = calibrate(*tags(1500), rho=rho, **TASK), tags(8000, seed=1)
    is_hard = embeddings[:, 0] < -1
    standard = predictor.with_options(rho=0)
    worst = [
        min(recall(sets[rows], target[rows]).mean() for rows in (is_hard, embeddings[:, 0] > 1))
        for sets in (standard(logits), predictor(logits))
    ]
    assert worst[0] < 0.88 < worst[1]


def test_examples_without_a_true_label_count_for_size_alone():
    logits, target, embeddings = tags()
    has_label = target.any(dim=1)
    predictor = calibrate(logits, target, embeddings, rho=0.01, **TASK)
    assert not has_label.all()
    assert predictor.threshold == calibrate(logits[has_label], target[has_label], rho=0.01, **TASK).threshold
    sets, metrics = predictor(logits), evaluate(predictor, logits, target, embeddings).metrics
    expected = {"coverage": recall(sets, target).mean(), "set_size": sets.sum(dim=1).double().mean()}
    assert {name: metrics[name] for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}
    )
    assert float(RobustCoverage(**TASK)(sets, target)) == pytest.approx(metrics["coverage"])
    assert float(SetSize(**TASK)(sets, target)) == pytest.approx(metrics["set_size"])
    assert 0.7 < WorstSlabCoverage(0.3, 20, **TASK)(sets, target, embeddings) <= 1
    with pytest.raises(ValueError, match="No row has a true label"):
        calibrate(logits, target * 0, rho=0, **TASK)


def test_masks_keep_their_shape_and_a_sample_of_their_pixels_calibrates():
    logits, target, _ = tags(80, 64 * 64)
    predictor = calibrate(logits.view(80, 1, 64, 64), target.view(80, 64, 64), rho=0, **TASK)
    assert len(predictor.calibration_scores) <= 80 * 1024
    assert recall(predictor(logits.view(80, 1, 64, 64)), target).mean() == pytest.approx(0.9 * 81 / 80, abs=0.005)
    assert predictor(torch.randn(2, 1, 9, 7)).shape == (2, 1, 9, 7)


def test_missing_labels_are_no_true_labels():
    logits, target, _ = tags()
    is_missing = torch.rand(target.shape) < 0.2
    expected = calibrate(logits, target * ~is_missing, rho=0, **TASK).threshold
    with_nan = target.float().masked_fill(is_missing, math.nan)
    assert calibrate(logits, with_nan, rho=0, ignore_nan=True, **TASK).threshold == expected
    assert calibrate(logits, target.masked_fill(is_missing, -100), rho=0, **TASK).threshold == expected
    with pytest.raises(ValueError, match="ignore_nan"):
        calibrate(logits, with_nan, rho=0, **TASK)


def test_several_labels_without_the_task_name_it():
    with pytest.raises(ValueError, match="task='multilabel'"):
        calibrate(*tags())
    with pytest.raises(ValueError, match=r"`adapt` does not support `task='multilabel'`"):
        calibrate(*tags(), **TASK).adapt(tags()[0])
