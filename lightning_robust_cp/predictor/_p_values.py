"""p-values: the alpha at which a label leaves its set."""

import math

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._math.divergences import miss_rates_after_shift
from lightning_robust_cp._tasks.shapes import LabelledOutputs, UnlabelledOutputs
from lightning_robust_cp.predictor._calibration import Calibration

# A level that is reached up to rounding counts as reached. So a p-value that close to alpha must not exceed it.
_ROUNDING = 2e-15
_GRID = 1e13


def check_has_p_values(calibration: Calibration, has_target: bool) -> None:
    for name, off in (("confidence", None), ("non_empty", False)):
        if getattr(calibration.options, name) is not off:
            raise ValueError(
                f"`p_values` would not agree with the sets of `{name}`. Use `predictor.with_options({name}={off})`."
            )
    if not calibration.task.has_classes and not has_target:
        raise ValueError("For regression, `p_values` needs a `target`: the value to test for each prediction.")
    if calibration.task.name == "multilabel" and has_target:
        raise ValueError("With `task='multilabel'`, `p_values` gives one for each label. Leave `target` out.")


class _Rows:
    """Gives p-values for the scores of some new rows."""

    def __init__(self, calibration: Calibration, outputs: LabelledOutputs | UnlabelledOutputs) -> None:
        self._calibration = calibration
        self._lines = calibration.lines_of(outputs).numpy()[:, None]
        self._masses = np.ones(self._lines.shape)
        if outputs.weights is not None:
            self._masses = calibration.pooling.new_masses(outputs.weights)
        rule = calibration.rule_for(outputs)
        self._thresholds = np.atleast_2d(torch.as_tensor(rule.threshold, dtype=torch.float64, device="cpu").numpy())
        own_lines = np.arange(len(self._lines)) % len(self._thresholds)
        self._threshold_lines = (own_lines if rule.lines is None else rule.lines.cpu().numpy())[:, None]

    def _of_unseen(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The largest among the strata whose threshold is finite, as for the sets."""
        pooling = self._calibration.pooling
        is_finite = ~self._calibration.table.values[:-1].isposinf().numpy()
        largest = np.where(np.asarray(is_finite.any(axis=0))[labels], 0.0, 1.0)
        for line in np.flatnonzero(is_finite.any(axis=1)):
            shares = pooling.pools.share_from(scores, 1.0, pooling.numbers[line, labels])
            largest = np.maximum(largest, shares * is_finite[line, labels])
        return largest

    def p_values(self, scores: Tensor, rows: slice | np.ndarray, labels: np.ndarray) -> Tensor:
        """For `scores` (rows, k) of the classes or targets `labels`, which broadcast to them."""
        calibration = self._calibration
        pooling = calibration.pooling
        values = scores.cpu().double().numpy()
        labels = labels if calibration.is_by_label else np.zeros((1, 1), dtype=np.int64)
        lines = self._lines[rows]
        last = len(pooling.sizes) - 1
        shares = pooling.pools.share_from(values, self._masses[rows], pooling.numbers[lines.clip(max=last), labels])
        is_unseen = lines[:, 0] > last
        if is_unseen.any():
            shares[is_unseen] = self._of_unseen(values[is_unseen], np.broadcast_to(labels, values.shape)[is_unseen])
        if pooling.pools.masses is not None:  # sums of masses that are equal up to rounding must give one p-value
            shares = np.floor((shares + _ROUNDING) * _GRID) / _GRID
        found = miss_rates_after_shift(shares.ravel(), calibration.rho, calibration.divergence).reshape(values.shape)
        if calibration.rho > 0:
            found = np.where(found < 1, (found - _ROUNDING).clip(min=0), 1.0)
        # An estimated rho puts one p-value exactly at the predictor's own alpha, so there the threshold decides.
        alpha = calibration.options.alpha
        is_in_set = values <= self._thresholds[self._threshold_lines[rows], labels]
        found = np.where(is_in_set, found.clip(min=math.nextafter(alpha, 1)), found.clip(max=alpha))
        return torch.from_numpy(found).to(scores.device)


def of_all_labels(calibration: Calibration, outputs: UnlabelledOutputs) -> Tensor:
    """In the layout of the sets."""
    scorer = calibration.scorer
    rows = _Rows(calibration, outputs)
    width = outputs.preds.shape[1] if scorer.scores_cells else scorer.num_classes
    found = outputs.preds.new_empty(len(outputs.preds), width, dtype=torch.float64)
    for part, scores in scorer.scores_of_all_labels(outputs.preds, scorer.noise_from_content(outputs.preds)):
        found[part] = rows.p_values(scores, part, np.arange(width)[None])
    return found.reshape(outputs.shape or (*outputs.lead, width)).movedim(-1, outputs.class_dim)


def of_targets(calibration: Calibration, given: UnlabelledOutputs, counted: LabelledOutputs, index: Tensor) -> Tensor:
    """One for each row, or with `per_target` for each target. The rows that count are at `index`. Others get NaN."""
    scorer = calibration.scorer
    scored = scorer.scores(scorer.with_scale(counted), scorer.noise_from_content(given.preds)[index])
    rows = np.arange(len(index)) if scored.rows is None else scored.rows.cpu().numpy()
    labels = np.zeros_like(rows) if scored.labels is None else scored.labels.cpu().numpy()
    values = _Rows(calibration, counted).p_values(scored.scores[:, None], rows, labels[:, None])[:, 0]
    if scored.rows is None:
        return values.new_full((len(given.preds),), math.nan).index_copy_(0, index, values).view(given.lead)
    found = values.new_full((len(given.preds), scorer.num_classes), math.nan)
    found[index[scored.rows], scored.labels] = values
    return found.view(given.shape)
