"""One library's set-up, and the comparison of the callback with a calculation by hand."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp import RobustConformalCallback

ALPHA = 0.1
QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)


@dataclass
class Case:
    """A module, its loaders, and the scores that its own predictions give.

    Attributes:
        scores: The score of each judged target of a batch, from the library's own way to predict.
        test_scores: The same for a test batch, on the scale of validation, if that differs.
        fit: Trains with the given callback, for a library that makes its own Trainer. It returns the library's copy
            of the callback, if it makes one.
        test: None for a library without a test step.
        predict: Makes the library's own predictions, so that the callback's warnings about them are seen.
    """

    model: Any
    train: Iterable[Any]
    val: Iterable[Any]
    test: Iterable[Any] | None
    scores: Callable[[Any], Tensor]
    test_scores: Callable[[Any], Tensor] | None = None
    trainer: type = L.Trainer
    fit: Callable[[RobustConformalCallback], object] | None = None
    predict: Callable[[Any], object] | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Result(NamedTuple):
    threshold: float
    expected_threshold: float
    coverage: float
    expected_coverage: float
    warnings: list[str]

    @property
    def is_right(self) -> bool:
        same_threshold = math.isclose(self.threshold, self.expected_threshold, rel_tol=1e-4)
        return same_threshold and not abs(self.coverage - self.expected_coverage) > 1e-3


def class_scores(logits: Tensor, labels: Tensor) -> Tensor:
    """Minus the log-probability of each label, for logits whose classes are last."""
    return -logits.double().log_softmax(-1).gather(-1, labels[..., None].long()).flatten()


@torch.no_grad()
def _all_scores(case: Case, scores: Callable[[Any], Tensor], loader: Iterable[Any]) -> np.ndarray:
    if case.model is not None:
        case.model.eval()
    return np.concatenate([np.asarray(scores(batch), dtype=float).ravel() for batch in loader])


def run(case: Case, folder: str) -> Result:
    """Fit for one epoch and test, then compute the standard threshold and its test coverage by hand."""
    callback = RobustConformalCallback(alpha=ALPHA, **case.options)
    trainer = case.trainer(max_epochs=1, accelerator="cpu", callbacks=[callback], default_root_dir=folder, **QUIET)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if case.fit is None:
            trainer.fit(case.model, case.train, case.val)
        else:
            copy = case.fit(callback)
            callback = copy if isinstance(copy, RobustConformalCallback) else callback
        if case.test is not None:
            trainer.test(case.model, case.test, verbose=False)
        if case.predict is not None:
            case.predict(trainer)
        ordered = np.sort(_all_scores(case, case.scores, case.val))
    threshold = ordered[math.ceil((len(ordered) + 1) * (1 - ALPHA) - 1e-9) - 1]
    said = [str(warning.message) for warning in caught if str(warning.message).startswith("RobustConformalCallback")]
    found = coverage = math.nan
    if case.test is not None:
        coverage = np.mean(_all_scores(case, case.test_scores or case.scores, case.test) <= threshold)
        found = callback.evaluations["test"].metrics["standard_coverage"]
    return Result(callback.predictor.standard_threshold, threshold, found, coverage, said)
