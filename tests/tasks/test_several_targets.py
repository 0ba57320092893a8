import warnings

import pytest
import torch

from lightning_robust_cp import RobustCoverage, calibrate, evaluate
from tests.tasks.simulation import assert_reaches, horizons, inside, worst_mean


@pytest.mark.parametrize("rho", [0, 0.03])
@pytest.mark.parametrize("promise", ["per_target", "joint"])
def test_the_promise_holds_under_the_worst_shift(promise, rho):
    preds, target, _ = horizons(4000, seed=999)
    coverages = []
    for seed in range(80):
        covered = inside(calibrate(*horizons(99, seed)[:2], rho=rho, **{promise: True})(preds), target)
        covered = covered.all(dim=1) if promise == "joint" else covered[:, seed % 3]
        coverages.append(worst_mean(covered, rho) if rho else covered.double().mean())
    assert_reaches(coverages, 0.9, 0.925)


def test_joint_coverage_holds_with_few_rows_and_many_targets():
    scales = [1.0] * 40
    preds, target, _ = horizons(2000, 999, scales)
    predictors = (calibrate(*horizons(19, seed, scales)[:2], rho=0, joint=True) for seed in range(150))
    assert_reaches([inside(predictor(preds), target).all(dim=1).double().mean() for predictor in predictors], 0.9, 0.96)


@pytest.mark.parametrize("promise", ["per_target", "joint"])
def test_each_scale_gets_its_own_width_and_the_figures_are_the_promise(promise):
    predictor, (preds, target, embeddings) = calibrate(*horizons(), **{promise: True}), horizons(seed=1)
    bounds = predictor(preds)
    widths = bounds.diff()[0, :, 0]
    assert (widths[1:] / widths[:-1]).tolist() == pytest.approx([10, 10], rel=0.3)
    covered = inside(bounds, target).double()
    evaluation = evaluate(predictor, preds, target, embeddings)
    metric = RobustCoverage(task="regression", **{promise: True})(bounds, target)
    if promise == "joint":
        assert evaluation.metrics["coverage"] == pytest.approx(covered.amin(dim=1).mean()) == float(metric)
    else:
        assert evaluation.tables["targets"]["robust"] == pytest.approx(covered.mean(dim=0).tolist())
        assert float(metric) == pytest.approx(covered.mean(dim=0).min())
    assert evaluation.metrics["set_size"] == pytest.approx(float(widths.mean()), rel=1e-5)


@pytest.mark.parametrize("promise", ["per_target", "joint"])
def test_quantile_forecasts_of_several_targets(promise):
    def quantiles(preds):
        return preds[..., None] + torch.tensor([0, -0.2, 0.2, 0.1])

    (preds, target, _), (new_preds, new_target, _) = horizons(2000), horizons(5000, seed=1)
    predictor = calibrate(quantiles(preds), target, rho=0, score="cqr", **{promise: True})
    covered = inside(predictor(quantiles(new_preds)), new_target).double()
    covered = covered.amin(dim=1, keepdim=True) if promise == "joint" else covered
    assert covered.mean(dim=0).tolist() == pytest.approx([0.9] * covered.shape[1], abs=0.025)


def test_pooling_warns_only_where_the_targets_differ():
    with pytest.warns(UserWarning, match=r"from 0\.7\d to 1\.00. Set `per_target=True`"):
        calibrate(*horizons(), task="regression")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        calibrate(*horizons(scales=[1.0] * 24), task="regression")


def test_another_number_of_targets_is_refused():
    with pytest.raises(ValueError, match="3 targets"):
        calibrate(*horizons(), joint=True)(torch.zeros(5, 4))
