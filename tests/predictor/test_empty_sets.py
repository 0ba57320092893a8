"""A model that has become unsure gets empty sets from the default score. That needs no label to be seen."""

import warnings

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, ShiftMonitor, calibrate
from tests.helpers import Model, make_trainer


class Given(Model):
    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        return {"preds": batch[0], "target": batch[1]}

    def predict_step(self, batch):
        return {"preds": batch[0]}


def rows(sharpness, shape):
    logits = sharpness * torch.randn(*shape, 4)
    return logits, torch.distributions.Categorical(logits=logits).sample()


def said_by_each(sharpness, shape, **options):
    callback, model, new = RobustConformalCallback(rho=0, **options), Given(), rows(sharpness, shape)
    trainer, loader = make_trainer(callback), DataLoader(TensorDataset(*new), 100)
    trainer.validate(model, DataLoader(TensorDataset(*rows(30, shape)), 100), verbose=False)
    monitor = ShiftMonitor(callback.predictor)
    monitor.update(new[0])
    said = []
    for action in (
        lambda: trainer.test(model, loader, verbose=False),
        lambda: trainer.predict(model, loader),
        monitor.compute,
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            action()
        said += [str(warning.message) for warning in caught if "sets are empty" in str(warning.message)]
    return said


@pytest.mark.parametrize("shape", [(500,), (200, 7)])
def test_test_predict_and_the_monitor_each_name_a_fix_that_works(shape):
    assert ['score="aps"' in message for message in said_by_each(1, shape)] == [True] * 3
    assert said_by_each(1, shape, score="aps", max_growth=2) == []
    assert said_by_each(30, shape) == []


def test_crossed_quantiles_give_empty_intervals_and_several_labels_may_be_empty():
    monitor = ShiftMonitor(
        calibrate(torch.tensor([-3.0, 3]) + torch.randn(300, 2) / 9, torch.randn(300), rho=0, score="cqr")
    )
    monitor.update(torch.tensor([-0.1, 0.1]).expand(100, 2))
    with pytest.warns(UserWarning, match="100% of the sets are empty.*non_empty=True"):
        monitor.compute()
    logits = torch.randn(300, 3)
    monitor = ShiftMonitor(calibrate(logits, logits > 1, rho=1e-3, task="multilabel"))
    monitor.update(logits)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        monitor.compute()
