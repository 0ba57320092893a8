"""An average that hides a badly covered class is warned about, once."""

import warnings

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.helpers import Model, classification, fit


def screening(*shape):
    """2% are ill, and the model ranks them only a little above the others."""
    labels = (torch.rand(shape) < 0.02).long()
    return torch.stack([torch.zeros(shape), 2 * labels + torch.randn(shape) - 5], dim=-1), labels


def advice(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught if "per_class" in str(warning.message)]


@pytest.mark.parametrize(("shape", "groups"), [((5000,), None), ((250, 20), None), ((250, 20), "example")])
def test_a_class_far_below_the_target_is_named_with_a_fix_that_works(shape, groups):
    logits, labels = screening(*shape)
    (message,) = advice(lambda: calibrate(logits, labels, rho=0.01, groups=groups))
    assert "class 1 at 0.00" in message
    assert advice(lambda: calibrate(logits, labels, rho=0.01, groups=groups, per_class=True)) == []
    assert (
        calibrate(logits, labels, rho=0.01, groups=groups, per_class=True)(logits)[labels == 1, 1].double().mean() > 0.9
    )


@pytest.mark.parametrize("classes", [5, 300])
def test_classes_that_are_alike_are_not_warned_about_however_few_rows_each_has(classes):
    assert advice(lambda: [calibrate(*classification(600, classes, seed=seed)[:2], rho=0) for seed in range(20)]) == []


def test_the_callback_warns_once_by_name_and_logs_the_worst_class():
    class Screening(Model):
        def validation_step(self, batch):
            return {"preds": batch[0], "target": batch[1]}

    data, trainers = DataLoader(TensorDataset(*screening(5000)), 1000), []
    callback = RobustConformalCallback(rho=0.01, class_names=["well", "ill"])
    (message,) = advice(lambda: trainers.append(fit(callback, model=Screening(), val=data, max_epochs=3)[0]))
    assert "class 'ill' at 0.00" in message
    assert trainers[0].callback_metrics["robust_cp/val/worst_class_coverage"] == 0
