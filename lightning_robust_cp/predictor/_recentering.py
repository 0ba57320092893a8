"""Corrections of the predictions themselves, learned from a stream's labels. Old labels fade.

A threshold can only widen the sets round a prediction that has become biased. These move the prediction instead.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import chunks, to_exact
from lightning_robust_cp._tasks import CLASSIFICATION
from lightning_robust_cp._tasks.base import Scorer
from lightning_robust_cp.scores import CQR
from lightning_robust_cp.scores._registry import BY_NAME, describe_score

_MEMORY = 200  # labels
_STEP_ROWS = 50  # a larger batch is learned from in parts
_SIGNIFICANCE = 4  # an effect of two standard errors is applied by half
_FARTHEST_ERROR = 4  # an error counts as at most this many standard deviations
_PRIOR_WEIGHT = 1.0  # of "no correction", in wrong labels


def _shrunk(effect: Tensor, variance: Tensor) -> Tensor:
    """The effect, as far as it stands out from noise with that variance."""
    return (effect**3 / (effect**2 + _SIGNIFICANCE * variance)).nan_to_num(0, 0, 0)


@dataclass(frozen=True)
class Line:
    """An offset and a slope for each target: the regression of the error on the prediction. `state` is (6, targets).

    Its rows are the labels' weight, the means of prediction and error, and their sums of squares and products.
    """

    scorer: Scorer
    state: Tensor

    def _centres(self, preds: Tensor) -> Tensor:
        """(rows, targets), from the rows' predictions."""
        cells = to_exact(preds).reshape(len(preds), self.state.shape[1], -1)
        score = self.scorer.score
        if isinstance(score, CQR):
            return (cells[..., score.lower or 0] + cells[..., -1 if score.upper is None else score.upper]) / 2
        return cells[..., 0]

    def _correction(self, centres: Tensor) -> Tensor:
        weight, centre, error, centre_squares, products, error_squares = self.state.to(centres.device)
        slope = (products / centre_squares).nan_to_num(0, 0, 0)
        noise = (error_squares - slope * products).clamp(min=0) / (weight - 2).clamp(min=0)
        return _shrunk(error, noise / weight) + _shrunk(slope, noise / centre_squares) * (centres - centre)

    def apply(self, preds: Tensor, share: float) -> Tensor:
        cells = to_exact(preds).reshape(len(preds), self.state.shape[1], -1).clone()
        moved = slice(None) if isinstance(self.scorer.score, CQR) else slice(1)  # a scale stays as it is
        cells[..., moved] += share * self._correction(self._centres(preds))[..., None]
        return cells.view(preds.shape).to(torch.promote_types(preds.dtype, torch.float32))

    def learned(self, preds: Tensor, target: Tensor) -> "Line":
        centres = self._centres(preds)
        errors = to_exact(target).reshape(centres.shape) - centres
        weight, old_centre, old_error, *old_sums = self.state
        # An outlier must not drag the line along. Before there is a spread to judge by, nothing is one.
        expected = self._correction(centres)
        reach = torch.where(weight > _STEP_ROWS / 2, _FARTHEST_ERROR * (old_sums[2] / weight).sqrt(), math.inf)
        reach = reach.masked_fill(reach == 0, math.inf)
        errors = errors.clamp(expected - reach, expected + reach)
        centres = centres.masked_fill(errors.isnan(), math.nan)
        count = to_exact(~errors.isnan()).sum(dim=0)
        kept = (1 - 1 / _MEMORY) ** count
        total = weight * kept + count
        centre = old_centre + ((centres - old_centre).nansum(dim=0) / total).nan_to_num(0)
        error = old_error + ((errors - old_error).nansum(dim=0) / total).nan_to_num(0)
        pairs = [(centres - old_centre, centres - centre), (centres - old_centre, errors - error)]
        pairs.append((errors - old_error, errors - error))
        sums = [
            kept * old + (before * after).nansum(dim=0) for old, (before, after) in zip(old_sums, pairs, strict=True)
        ]
        return replace(self, state=torch.stack([total, centre, error, *sums]))


@dataclass(frozen=True)
class Tilt:
    """A bias for each class and a temperature, by one Newton step for each batch. `state` is (2, classes + 1).

    Its rows are the values and their curvatures. The last column is for the logarithm of the factor on the logits.
    """

    scorer: Scorer
    state: Tensor

    def _log_probabilities(self, preds: Tensor) -> Tensor:
        values = to_exact(preds)
        if self.scorer.columns == 1:
            values = torch.cat([1 - values if self.scorer.probabilities else torch.zeros_like(values), values], dim=1)
        return (values.log() if self.scorer.probabilities else values.clamp(max=1e30)).log_softmax(dim=1)

    def _tilted(self, log_probs: Tensor, share: float = 1.0) -> Tensor:
        values = share * self.state[0].to(log_probs.device)
        return (log_probs * values[-1].exp() + values[:-1]).log_softmax(dim=1)

    def apply(self, preds: Tensor, share: float) -> Tensor:
        tilted = self._tilted(self._log_probabilities(preds), share)
        if self.scorer.probabilities:
            return tilted.exp()[:, -self.scorer.columns :]
        return tilted if self.scorer.columns > 1 else tilted.diff(dim=1)

    def learned(self, preds: Tensor, target: Tensor) -> "Tilt":
        log_probs = self._log_probabilities(preds)
        is_label = torch.zeros_like(log_probs).scatter_(1, target.long()[:, None], 1.0)
        probabilities = self._tilted(log_probs).exp()
        # No correction helps a label of probability 0.
        surprise = (is_label - probabilities) * (log_probs[is_label == 1] > -math.inf)[:, None]
        sharpened = (log_probs * self.state[0, -1].exp()).clamp(min=math.log(1e-12))
        deviations = sharpened - (probabilities * sharpened).sum(dim=1, keepdim=True)
        by_factor = (surprise * deviations).sum(dim=1, keepdim=True)
        gradients = torch.cat([surprise, by_factor], dim=1)
        # A curvature of at least the gradient keeps each step below 1, also where the model is confidently wrong.
        curvatures = gradients.abs()
        curvatures[:, -1].clamp_(min=(probabilities * deviations**2).sum(dim=1))
        values, weight = self.state
        new_weight = weight * (1 - 1 / _MEMORY) ** len(preds) + curvatures.sum(dim=0)
        pull = _PRIOR_WEIGHT * values * len(preds) / _MEMORY
        step = (gradients.sum(dim=0) - pull) / (new_weight + _PRIOR_WEIGHT)
        return replace(self, state=torch.stack([values + step, new_weight]))


Recentering = Line | Tilt


def recentering_for(scorer: Scorer, state: Any = None) -> Recentering:
    """With a stored `state`, or else one that changes nothing yet.

    Raises:
        ValueError: For several labels, or a regression score of the user's own.
    """
    if scorer.task == CLASSIFICATION:
        return Tilt(scorer, _zeros(2, scorer.num_classes + 1) if state is None else state.cpu())
    if scorer.task.has_classes:
        raise ValueError(f"`recenter` does not support `task={scorer.task.name!r}`. Leave it out.")
    if type(scorer.score) not in BY_NAME.values():
        raise ValueError(
            f"`recenter` cannot tell which columns your own `score`, {describe_score(scorer.score)['name']}, takes for "
            "the prediction. Leave it out, or use a built-in score."
        )
    return Line(scorer, _zeros(6, scorer.learned.get("targets", 1)) if state is None else state.cpu())


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


def after_learning(recentering: Recentering, preds: Tensor, target: Tensor) -> Recentering:
    """Of a very large batch, an even sample is as good as all."""
    rows = slice(None, None, max(len(preds) // (4 * _MEMORY), 1))
    preds, target = preds[rows].cpu(), target[rows].cpu()
    for part in chunks(len(preds), 1, _STEP_ROWS):
        recentering = recentering.learned(preds[part], target[part])
    return recentering
