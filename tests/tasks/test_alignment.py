"""Rows and columns are matched by position, so input that says otherwise is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from lightning_robust_cp import RobustCoverage, RobustPredictor, SetSize, ShiftMonitor, calibrate, evaluate
from tests.helpers import heteroskedastic
from tests.tasks.simulation import horizons, tags

DAYS = pd.date_range("2024-01-01", periods=200)


@pytest.mark.parametrize("index", [DAYS, pd.MultiIndex.from_product([range(20), list("abcdefghij")])], ids=type)
def test_rows_in_another_order_are_refused_wherever_two_tables_meet(index):
    preds, target, features = (pd.DataFrame(part.numpy(), index).squeeze() for part in heteroskedastic(200))
    predictor = calibrate(preds, target, features, rho=0.01)
    bounds = pd.DataFrame(predictor(preds).numpy(), index)
    for call in (
        lambda: calibrate(preds, target[::-1], rho=0),
        lambda: calibrate(preds, target, features[::-1]),
        lambda: calibrate(preds, target, rho=0, groups=target.round()[::-1]),
        lambda: evaluate(predictor, preds, target[::-1]),
        lambda: predictor.scores(preds, target[::-1]),
        lambda: predictor.adapt(preds, features[::-1]),
        lambda: predictor.online().update(preds, target[::-1]),
        lambda: ShiftMonitor(predictor).update(preds, features[::-1]),
        lambda: RobustCoverage(task="regression").update(bounds, target[::-1]),
    ):
        with pytest.raises(ValueError, match="same index labels in another order"):
            call()
    assert calibrate(preds.reset_index(drop=True), target, rho=0.01).threshold == predictor.threshold


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_in_another_order_are_refused_also_long_after_calibration(table):
    preds, target, _ = horizons(200)

    def named(values, names):
        return table({name: values[:, "abc".index(name)].numpy() for name in names})

    with pytest.raises(ValueError, match="column labels of `preds` in another order"):
        calibrate(named(preds, "abc"), named(target, "bac"), rho=0, per_target=True)
    calibrate(named(preds, "abc"), named(target, "abc"), rho=0, per_target=True).save("p.pt")
    predictor = RobustPredictor.load("p.pt")
    assert torch.equal(predictor(named(preds, "abc")), predictor(preds))
    with pytest.raises(ValueError, match="in calibration in another order: column 1 is 'c', not 'b'"):
        predictor(named(preds, "acb"))


def test_swapped_axes_are_refused():
    preds, target = torch.zeros(60, 4, 3), torch.randn(60, 4, 3)
    predictor = calibrate(preds, target, rho=0, per_target=True)
    bounds = predictor(preds)
    logits, labels, _ = tags(60)
    sets = calibrate(logits, labels, rho=0, task="multilabel")(logits)
    for call in (
        lambda: predictor(preds.transpose(1, 2)),
        lambda: calibrate(preds, target.transpose(1, 2), rho=0, task="regression"),
        lambda: predictor.online().update(preds, target, bounds.transpose(1, 2)),
        lambda: predictor.online().update(preds, target, bounds.transpose(0, 1)),
        lambda: RobustCoverage(task="regression").update(bounds.transpose(0, 1), target),
        lambda: SetSize(task="regression").update(bounds.transpose(1, 2), target),
        lambda: RobustCoverage(task="multilabel").update(sets.T, labels),
        lambda: calibrate(preds, target, rho=0, task="regression", groups=np.zeros((4, 60, 3))),
    ):
        with pytest.raises(ValueError, match="shape|do not match|axes in the same order"):
            call()
