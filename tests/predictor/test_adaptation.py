import math

import numpy as np
import pytest
import torch

from lightning_robust_cp import RobustPredictor, calibrate, evaluate, functional
from lightning_robust_cp._math.density_ratio import matching_weights
from tests.helpers import classification, heteroskedastic, noise_scale


@pytest.mark.filterwarnings("error:The observed shift")
@pytest.mark.parametrize("alpha", [0.05, 0.1])
@pytest.mark.parametrize(
    ("make", "shift"), [(classification, 0.0), (classification, 0.7), (heteroskedastic, 0.0), (heteroskedastic, 0.4)]
)
@pytest.mark.slow
def test_adapted_sets_cover_and_stay_near_the_oracle(make, shift, alpha):
    found = []
    for seed in range(20):
        predictor, test = calibrate(*make(4000, seed=seed), alpha=alpha), make(3000, seed=100 + seed, shift=shift)
        metrics = evaluate(predictor.adapt(test[0], test[2]), *test[:2]).metrics
        oracle = evaluate(calibrate(*test[:2], alpha=alpha, rho=0), *test[:2]).metrics["set_size"]
        found.append(
            [
                metrics["coverage"],
                metrics["standard_coverage"],
                metrics["set_size"] / (oracle if shift else metrics["standard_set_size"]),
            ]
        )
    coverage, standard, size = np.mean(found, axis=0)
    assert coverage >= 1 - alpha - 0.005
    assert size <= (1.10 if shift else 1.03)
    assert not shift or standard < 1 - alpha - 0.005


def test_weights_estimate_a_known_density_ratio_with_ties():
    reference, deployed = torch.randn(20_000).double(), torch.randn(20_000).double() + 0.5
    for step in (1e-9, 0.5):
        before, after = ((values / step).round() * step for values in (reference, deployed))
        weights = matching_weights(before, after)
        for cut in (-1, 0, 1, 2):
            assert weights[before > cut].sum().item() == pytest.approx((after > cut).double().mean().item(), abs=0.005)


def test_a_loaded_predictor_adapts_and_keeps_the_invariant():
    predictor, deployed = calibrate(*classification(2000), divergence="kl"), classification(seed=1, shift=0.5)[0]
    predictor.save("p.pt")
    adapted = RobustPredictor.load("p.pt").adapt(deployed)
    assert adapted.threshold == predictor.adapt(deployed).threshold != predictor.threshold
    assert adapted.threshold == functional.robust_threshold(adapted.calibration_scores, 0.1, adapted.rho, "kl")
    assert predictor.adapt(deployed, residual_rho=0.02).threshold > adapted.threshold


def test_changed_labels_on_unchanged_inputs_are_invisible():
    predictor, (logits, labels, _) = calibrate(*classification(2000)), classification(2000, seed=1)
    labels[:400] = (labels[:400] + 1) % 5
    assert evaluate(predictor.adapt(logits), logits, labels).metrics["coverage"] < 0.85


def test_few_rows_warn_and_never_shrink_the_sets():
    predictor = calibrate(*classification(2000))
    with pytest.warns(UserWarning, match="too few to measure"):
        assert predictor.adapt(classification(20, seed=1, shift=-1)[0]).threshold >= predictor.threshold


def test_rows_outside_the_calibrated_range_warn_and_get_full_sets():
    logits, labels, _ = classification(2000)
    with pytest.warns(UserWarning, match="rho is infinite"), pytest.warns(UserWarning, match="outside the range"):
        assert calibrate(logits, labels, rho=0).adapt(logits / 1000).threshold == math.inf


def test_a_large_shift_warns():
    with pytest.warns(UserWarning, match="shifted far"):
        calibrate(*classification(4000)).adapt(classification(seed=1, shift=1.5)[0])


def test_regression_adapts_on_the_predicted_spread_or_asks_for_embeddings():
    def quantiles(**options):
        preds, target, features = heteroskedastic(4000, **options)
        return torch.stack([preds - noise_scale(features) / 2, preds + noise_scale(features) / 2], dim=1), target

    preds, target = quantiles(seed=1, shift=0.4)
    metrics = evaluate(calibrate(*quantiles(), rho=0, score="cqr").adapt(preds), preds, target).metrics
    assert metrics["standard_coverage"] < 0.85 < 0.885 < metrics["coverage"]
    with pytest.raises(ValueError, match="Pass `embeddings`"):
        calibrate(*heteroskedastic()).adapt(target)
    with pytest.raises(ValueError, match="Calibrate with `embeddings`"):
        calibrate(*heteroskedastic()[:2], rho=0).adapt(target)
