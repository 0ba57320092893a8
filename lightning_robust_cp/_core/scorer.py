"""Applies a score to rows of model outputs. Calibration, prediction and evaluation all pass through here."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp.functional._numerics import exact_dtype, row_chunks
from lightning_robust_cp.functional._random import Stream, content_hash, separate_repeats, uniform
from lightning_robust_cp.scores import LAC, NLL
from lightning_robust_cp.scores._registry import Task, task_of


def _log_normaliser_(logits: Tensor) -> Tensor:
    """Shift each row's maximum to 0 in place, and give what is still to subtract for log-probabilities.

    It is exact near 0: the likeliest label's 1 never enters the sum, where it would absorb the others.
    """
    logits.clamp_(max=1e30)  # an overflowed logit is certain, not NaN
    terms = logits.sub_(logits.amax(dim=1, keepdim=True)).exp()
    total = terms.sum(dim=1, keepdim=True)
    below_one = terms.frac_().sum(dim=1, keepdim=True)
    further_ones = (total - below_one).round_() - 1
    return (below_one + further_ones).log1p_()


def _screen(logits: Tensor, lowest: float, out: Tensor) -> Tensor:
    """Mark the labels whose log-probability is above `lowest`, in fast float32. Gives the rows too close to call."""
    distance = logits.new_empty(len(logits), dtype=torch.float32)
    for rows in row_chunks(logits):
        above = logits[rows].log_softmax(dim=1, dtype=torch.float32).sub_(lowest)
        torch.signbit(above, out=out[rows]).logical_not_()
        torch.amin(above.abs_(), dim=1, out=distance[rows])
    return ~(distance > 1e-4)  # far above float32's error, and true for NaN


def _parts(preds: Tensor) -> Iterator[slice]:
    # A traced graph must not depend on the batch size.
    return iter([slice(None)]) if torch.compiler.is_compiling() else row_chunks(preds)


@dataclass(frozen=True)
class Scorer:
    """A score, and how to read the outputs (n, `columns`) that it is applied to."""

    score: Any
    columns: int
    probabilities: bool
    seed: int

    @property
    def task(self) -> Task:
        return task_of(self.score)

    @property
    def num_classes(self) -> int:
        return max(self.columns, 2)

    def _exact(self, preds: Tensor) -> Tensor:
        return preds.to(exact_dtype(preds.device), copy=True, memory_format=torch.contiguous_format)

    def _shifted(self, preds: Tensor) -> tuple[Tensor, Tensor]:
        """Log-probabilities are the first minus the second, which is also each row's difficulty."""
        values = self._exact(preds)
        if self.columns == 1:
            values = torch.cat([1 - values if self.probabilities else torch.zeros_like(values), values], dim=1)
        return values, _log_normaliser_(values.log_() if self.probabilities else values)

    @property
    def _by_own_probability(self) -> bool:
        """Whether a label's score falls with its own probability and depends on nothing else."""
        return type(self.score) in (NLL, LAC)

    def noise(self, index: Tensor, stream: Stream) -> Tensor:
        return uniform(index, self.seed, stream)[:, None]

    def noise_from_content(self, preds: Tensor) -> Tensor:
        """Draws for rows without an index. A row gets the same one in any batch; its repeats there get others."""
        if not getattr(self.score, "randomized", True):
            return self._exact(torch.ones_like(preds[:, :1]))
        keys = torch.cat([content_hash(preds[rows]) for rows in _parts(preds)])
        return self.noise(separate_repeats(keys), Stream.PREDICTION)

    def label_scores(self, preds: Tensor, noise: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each chunk: its rows, their log-probabilities, and the scores of all labels."""
        for rows in _parts(preds):
            shifted, normaliser = self._shifted(preds[rows])
            log_probs = shifted.sub_(normaliser)
            scores = self.score(log_probs, noise[rows])
            if not isinstance(scores, Tensor) or scores.shape != log_probs.shape:
                raise ValueError(
                    f"`score` must return a tensor of shape {tuple(log_probs.shape)}, one score for each label, "
                    f"got {getattr(scores, 'shape', type(scores).__name__)}."
                )
            yield rows, log_probs, scores.to(log_probs.dtype)

    def scores(self, preds: Tensor, target: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        """The score of each row's target, and the row's `difficulty`."""
        if self.task == "regression":
            scores = self._exact(self.score(self._exact(preds), self._exact(target)))
            if scores.shape != target.shape:
                raise ValueError(f"`score` must return shape {tuple(target.shape)}, got {tuple(scores.shape)}.")
            difficulty = self.difficulty(preds)
        else:
            scores, difficulty = self._class_scores(preds, target.long()[:, None], noise)
        if scores.isnan().any():
            raise ValueError("`score` returned NaN. It must give a number, or infinity, for every row.")
        return scores, difficulty

    def _class_scores(self, preds: Tensor, labels: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        picked, difficulty = torch.empty_like(noise), torch.empty_like(noise)
        if self._by_own_probability:
            for rows in _parts(preds):
                shifted, difficulty[rows] = self._shifted(preds[rows])
                picked[rows] = shifted.gather(1, labels[rows])
            picked = self.score(picked - difficulty, noise)
        else:
            for rows, log_probs, scores in self.label_scores(preds, noise):
                picked[rows], difficulty[rows] = scores.gather(1, labels[rows]), -log_probs.amax(dim=1, keepdim=True)
        return picked[:, 0], difficulty[:, 0]

    def sets(self, preds: Tensor, threshold: float | Tensor, non_empty: bool) -> Tensor:
        """Whether each label's score is within the threshold, for rows that have no index."""
        sets = preds.new_empty(preds.shape[0], self.num_classes, dtype=torch.bool)
        plain_logits = self.columns > 1 and not self.probabilities and preds.dtype != torch.float64
        if (
            self._by_own_probability
            and plain_logits
            and isinstance(threshold, float)
            and not torch.compiler.is_compiling()
        ):
            lowest = -threshold if type(self.score) is NLL else math.log(max(1 - threshold, 1e-300))
            if lowest > -20:  # beyond that, `1 - p` is itself rounded
                unsure = _screen(preds, lowest, sets)
                unsure = (unsure | ~sets.any(dim=1) if non_empty else unsure).nonzero()[:, 0]
                sets[unsure] = self._exact_sets(preds[unsure], threshold, non_empty, sets[unsure])
                return sets
        return self._exact_sets(preds, threshold, non_empty, sets)

    def _exact_sets(self, preds: Tensor, threshold: float | Tensor, non_empty: bool, out: Tensor) -> Tensor:
        for rows, log_probs, scores in self.label_scores(preds, self.noise_from_content(preds)):
            out[rows] = members(scores, log_probs, threshold, non_empty)
        return out

    def difficulty(self, preds: Tensor) -> Tensor | None:
        """How hard the model finds each row: minus the log of its top probability, or its predicted spread."""
        if self.task == "classification":
            return torch.cat([self._shifted(preds[rows])[1][:, 0] for rows in _parts(preds)])
        return self._exact(self.score.spread(self._exact(preds))) if hasattr(self.score, "spread") else None

    def intervals(self, preds: Tensor, threshold: float, non_empty: bool) -> Tensor:
        bounds = self.score.interval(self._exact(preds), threshold)
        if non_empty:
            return torch.where(bounds[:, :1] > bounds[:, 1:], bounds.mean(dim=1, keepdim=True), bounds)
        return bounds


def members(scores: Tensor, log_probs: Tensor, threshold: float | Tensor, non_empty: bool) -> Tensor:
    """Which labels are in each set. A NaN row, which only a traced graph lets through, gets all of them."""
    sets = (scores > threshold).logical_not_()
    if non_empty:
        top = log_probs.argmax(dim=1, keepdim=True)
        return sets.scatter_(1, top, sets.gather(1, top) | ~sets.any(dim=1, keepdim=True))
    return sets
