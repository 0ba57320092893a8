"""Delivers sets during `trainer.predict`."""

from collections.abc import MutableMapping
from typing import Any

from torch import Tensor, nn

from lightning_robust_cp.callback._batch import returned_preds
from lightning_robust_cp.callback._capture import Capture
from lightning_robust_cp.callback._head import CaptureError
from lightning_robust_cp.predictor import RobustPredictor


class Predictions:
    """One loader's sets. They come from the same source as in calibration: the step, or the model's layers."""

    def __init__(self, model: nn.Module, preds_layer: str | None, from_step: bool) -> None:
        self.capture = None if from_step else Capture(model, preds_layer, None, "from_step")
        self.sets: list[Tensor] = []

    def start(self) -> None:
        if self.capture is not None:
            self.capture.start()

    def close(self) -> None:
        if self.capture is not None:
            self.capture.stop()
        self.capture = None

    def add(self, predictor: RobustPredictor, outputs: Any, key: str, keep: bool) -> None:
        if self.capture is not None:
            preds = self.capture.take(outputs)[0]
        else:
            preds = outputs if isinstance(outputs, Tensor) and outputs.is_floating_point() else returned_preds(outputs)
        if preds is None:
            raise CaptureError(
                "RobustConformalCallback was calibrated on the predictions that `validation_step` returned, so "
                'it needs the same from `predict_step`. End it with the line\n    return {"preds": logits}'
            )
        sets = predictor(preds)
        if isinstance(outputs, MutableMapping):
            outputs[key] = sets
        if keep:
            self.sets.append(sets.cpu())
