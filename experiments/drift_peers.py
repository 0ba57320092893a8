"""The adaptive methods of other libraries on a stream. Each is optional: see docs/results.md.

Each function gives the threshold that every row was issued with. MAPIE's and TorchCP's methods are for regression, so
each row's score is handed to them as the target of a model that always predicts 0. Its absolute residual is the score.
"""

import contextlib
import importlib.util
import io
from collections.abc import Callable

import numpy as np
import torch

GAMMA = 0.005  # the step of Gibbs and Candès (2021), for each label
LOOKBACK = 200  # TorchCP's default

Method = Callable[[np.ndarray, list[np.ndarray], float], np.ndarray]


def mapie(calibration: np.ndarray, batches: list[np.ndarray], alpha: float) -> np.ndarray:
    """`TimeSeriesRegressor` with adaptive conformal inference. It has a bound for each side, so signs alternate."""
    from mapie.regression import TimeSeriesRegressor
    from sklearn.dummy import DummyRegressor

    def signs(count: int) -> np.ndarray:
        return (-1.0) ** np.arange(count)

    zero = DummyRegressor(strategy="constant", constant=0).fit([[0]], [0])
    regressor = TimeSeriesRegressor(zero, "aci", cv="prefit")
    regressor.fit(np.zeros((len(calibration), 1)), calibration * signs(len(calibration)))
    thresholds = []
    for scores in batches:
        features = np.zeros((len(scores), 1))
        sign = signs(len(scores))
        bounds = regressor.predict(features, confidence_level=1 - alpha, allow_infinite_bounds=True)[1]
        thresholds.append(np.where(sign > 0, bounds[:, 1, 0], -bounds[:, 0, 0]))
        regressor.adapt_conformal_inference(features, scores * sign, GAMMA, confidence_level=1 - alpha)
    return np.concatenate(thresholds)


def torchcp(calibration: np.ndarray, batches: list[np.ndarray], alpha: float) -> np.ndarray:
    """`ACIPredictor`, without retraining. It makes one step for each batch, so that step is larger."""
    from torchcp.regression.predictor import ACIPredictor
    from torchcp.regression.score import ABS

    zero = torch.nn.Linear(1, 1, bias=False)
    predictor = ACIPredictor(ABS(), zero, GAMMA * len(batches[0]), alpha)
    seen = torch.as_tensor(calibration)
    # `train` would also fit the model, so its other effects are made by hand.
    predictor.calibrate([(torch.zeros(len(seen), 1), seen)], alpha)
    predictor.alpha_t = alpha
    predictor.train_indicate = True
    seen = seen[-LOOKBACK:]
    issued = predictor.predict(torch.zeros(len(seen), 1))
    thresholds = []
    for scores in batches:
        bounds = predictor.predict(torch.zeros(len(scores), 1), torch.zeros(len(seen), 1), seen, issued).detach()
        thresholds.append(bounds[:, 0, 1].numpy())
        seen = torch.cat([seen, torch.as_tensor(scores)])[-LOOKBACK:]
        issued = torch.cat([issued, bounds])[-LOOKBACK:]
    return np.concatenate(thresholds)


def conformalopt(calibration: np.ndarray, batches: list[np.ndarray], alpha: float, delay: int = 0) -> np.ndarray:
    """The scalar quantile tracker, with its step tuned on the calibration scores by its own `fit`.

    Its linear tracker forecasts from the last few scores, which have not arrived yet within a batch. Labels come
    `delay` batches late.
    """
    from conformalopt import ConformalPredictor

    tracker = ConformalPredictor(alpha, quantile_tracker="scalar", hypers={})
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        tracker.fit(calibration)
    for score in calibration:
        tracker.step(tracker.predict(), score)
    thresholds = []
    for today, scores in enumerate(batches):
        thresholds.append(np.full(len(scores), tracker.predict()))
        for score in batches[today - delay] if today >= delay else ():
            tracker.step(thresholds[today - delay][0], score)
    return np.concatenate(thresholds)


def installed() -> dict[str, Method]:
    methods = {"MAPIE": mapie, "TorchCP": torchcp, "conformalopt": conformalopt}
    return {name: method for name, method in methods.items() if importlib.util.find_spec(method.__name__)}
