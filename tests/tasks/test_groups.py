import numpy as np
import pytest
import torch

from lightning_robust_cp import RobustCoverage, calibrate, evaluate
from tests.helpers import classification
from tests.tasks.simulation import assert_reaches, by_group, inside, patients, worst_mean


@pytest.mark.parametrize("rho", [0, 0.02])
def test_a_row_of_a_new_group_is_covered_under_the_worst_shift_of_groups_and_rows(rho):
    _, target, _, groups = patients(3000, seed=999)
    a_row_of_each = target[groups.bincount().cumsum(0) - 1]
    coverages = {"grouped": [], "pooled": []}
    for seed in range(80):
        preds, calibrating, _, ids = patients(seed=seed)
        for name, given in (("grouped", ids), ("pooled", None)):
            covered = a_row_of_each.abs() <= calibrate(preds, calibrating, rho=rho, groups=given).threshold
            coverages[name].append(worst_mean(covered, rho) if rho else covered.double().mean())
    assert_reaches(coverages["grouped"], 0.9, 0.93)
    assert np.mean(coverages["pooled"]) < 0.75


def test_confidence_holds_over_calibration_sets_of_groups():
    _, target, _, groups = patients(3000, seed=999)
    thresholds = []
    for seed in range(100):
        preds, calibrating, _, ids = patients(seed=seed)
        thresholds.append(calibrate(preds, calibrating, rho=0, confidence=0.9, groups=ids).threshold)
    assert np.mean([by_group(target.abs() <= cut, groups).mean() >= 0.9 for cut in thresholds]) >= 0.9


@pytest.mark.parametrize("rho", ["regression", "kernel", "sampling"])
def test_ids_of_any_kind_give_the_same_estimate(rho):
    preds, target, embeddings, groups = patients(200)
    kinds = [groups, [f"patient {-number}" for number in groups.tolist()], groups.numpy() * 0.5 - 7]
    found = [calibrate(preds, target, embeddings, rho=rho, groups=ids) for ids in kinds]
    assert len({predictor.threshold for predictor in found}) == 1
    assert found[0].threshold > found[0].standard_threshold


def test_tokens_can_be_grouped_by_their_example():
    logits, labels, _ = classification(60 * 9)
    logits, labels = logits.view(60, 9, 5), labels.view(60, 9).masked_fill(torch.rand(60, 9) < torch.rand(60, 1), -100)
    example = torch.arange(60)[:, None].expand(60, 9)
    predictors = [calibrate(logits, labels, rho=0, groups=ids) for ids in ("example", example, torch.arange(60))]
    assert len({predictor.threshold for predictor in predictors}) == 1
    assert evaluate(predictors[0], logits, labels) == evaluate(predictors[1], logits, labels, groups=example)


def test_figures_and_the_metric_count_each_group_once_also_across_batches():
    preds, target, embeddings, groups = patients(100)
    predictor = calibrate(preds, target, embeddings, groups=groups)
    preds, target, embeddings, groups = patients(100, seed=1)
    expected = float(by_group(inside(predictor(preds), target), groups).mean())
    assert evaluate(predictor, preds, target, embeddings, groups=groups).metrics["coverage"] == pytest.approx(expected)
    metric = RobustCoverage(task="regression")
    for rows in torch.randperm(len(groups)).split(100):
        metric.update(predictor(preds[rows]), target[rows], [f"id {number}" for number in groups[rows].tolist()])
    assert float(metric.compute()) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="large groups count more"):
        evaluate(predictor, preds, target)
    with pytest.raises(ValueError, match="`adapt` does not support `groups`"):
        predictor.adapt(preds, embeddings)


@pytest.mark.parametrize("groups", [[1, 2], "patient", [None] * 50, [float("nan")] * 50], ids=lambda ids: str(ids)[:9])
def test_bad_ids_are_refused(groups):
    with pytest.raises(ValueError, match="`groups`"):
        calibrate(torch.zeros(50), torch.randn(50), rho=0, groups=groups)
