"""Forecasting libraries that make their own Trainer. Each validates on the last `HORIZON` steps of each series."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from integrations.case import Case
from lightning_robust_cp import RobustConformalCallback

SERIES, STEPS, WINDOW, HORIZON = 40, 72, 12, 6
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def _values() -> np.ndarray:
    generator = np.random.default_rng(0)
    season = 1 + 0.2 * np.sin(np.arange(STEPS) / 2) + 0.05 * generator.normal(size=(SERIES, STEPS))
    return (generator.uniform(20, 200, (SERIES, 1)) * season).astype(np.float32)


def _copy_among(callbacks: list[Any]) -> RobustConformalCallback:
    return next(callback for callback in callbacks if isinstance(callback, RobustConformalCallback))


def neuralforecast_nhits() -> Case:
    from neuralforecast import NeuralForecast
    from neuralforecast.models import NHITS

    values = _values()
    months = pd.date_range("2000-01-01", periods=STEPS, freq="MS")
    ids = np.arange(SERIES).repeat(STEPS)
    table = pd.DataFrame({"unique_id": ids, "ds": np.tile(months, SERIES), "y": values.ravel()})
    fitted = []

    def fit(callback: RobustConformalCallback) -> RobustConformalCallback:
        steps = {"max_steps": 5, "val_check_steps": 5}
        model = NHITS(HORIZON, WINDOW, scaler_type="robust", callbacks=[callback], **steps, **QUIET)
        fitted.append(NeuralForecast([model], freq="MS"))
        fitted[0].fit(table, val_size=HORIZON)
        return _copy_among(fitted[0].models[0].trainer_kwargs["callbacks"])

    def scores(_: object) -> Tensor:
        forecasts = fitted[0].predict(table[table.ds < months[-HORIZON]])["NHITS"].to_numpy()
        return torch.from_numpy(abs(forecasts - values[:, -HORIZON:].ravel()))

    return Case(None, [], [None], None, scores, fit=fit)


def darts_nbeats() -> Case:
    from darts import TimeSeries
    from darts.models import NBEATSModel

    values = _values()
    series = [TimeSeries.from_values(row) for row in values]
    fitted = []

    def fit(callback: RobustConformalCallback) -> RobustConformalCallback:
        fitted.append(NBEATSModel(WINDOW, HORIZON, n_epochs=1, pl_trainer_kwargs={"callbacks": [callback], **QUIET}))
        fitted[0].fit([one[:24] for one in series], val_series=[one[-WINDOW - HORIZON :] for one in series])
        return _copy_among(fitted[0].trainer.callbacks)

    def scores(_: object) -> Tensor:
        forecasts = fitted[0].predict(HORIZON, [one[:-HORIZON] for one in series])
        return torch.from_numpy(abs(np.stack([one.values()[:, 0] for one in forecasts]) - values[:, -HORIZON:]))

    return Case(None, [], [None], None, scores, fit=fit)


def gluonts_feed_forward() -> Case:
    from gluonts.dataset.common import ListDataset
    from gluonts.torch import SimpleFeedForwardEstimator

    values = _values()
    past, whole = (
        ListDataset([{"start": "2000-01", "target": row[:end]} for row in values], "M") for end in (-HORIZON, None)
    )
    fitted = []

    def fit(callback: RobustConformalCallback) -> None:
        options = {"max_epochs": 1, "callbacks": [callback], **QUIET}
        fitted.append(SimpleFeedForwardEstimator(HORIZON, WINDOW, trainer_kwargs=options).train(past, whole))

    def scores(_: object) -> Tensor:
        densities = [forecast.distribution for forecast in fitted[0].predict(past)]
        outcomes = torch.from_numpy(values[:, -HORIZON:])
        return torch.cat([(y - one.mean).abs() / one.stddev for y, one in zip(outcomes, densities, strict=True)])

    return Case(None, [], [None], None, scores, fit=fit)
