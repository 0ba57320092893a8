"""What a calibration keeps of its rows, for `adapt` and the alarms to compare unlabelled rows with."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math.directions import Direction
from lightning_robust_cp._math.random import Stream, uniform
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.calibration._rho import choose_rho
from lightning_robust_cp.predictor._familiarity import EmbeddingSummary, summarise
from lightning_robust_cp.predictor._scored import ScoredShard
from lightning_robust_cp.shift._estimator import DirectionalEstimator

# With fewer independent rows for each weight, a direction overfits enough to mislead on the rows it was fitted on.
_ROWS_PER_WEIGHT = 20


class Reference(NamedTuple):
    """`Calibration` describes each field."""

    difficulty: Tensor | None
    is_sampled: Tensor | None
    direction: Direction | None
    summary: EmbeddingSummary | None


def _refitted_on_whole_examples(
    scored: ScoredShard, examples: Tensor, options: CalibrationOptions
) -> tuple[ScoredShard, Direction]:
    """The estimator has split the rows, and so seen part of each example. This direction has not seen half of them."""
    by_example = replace(scored, groups=examples.unique(return_inverse=True)[1])
    if not isinstance(options.rho, DirectionalEstimator):
        options = replace(options, rho=0.0)
    estimate = choose_rho(by_example, None, options, will_be_evaluated=True).estimate
    assert estimate is not None
    return by_example.with_projection(estimate.direction), estimate.direction


def reference_for_alarms(scored: ScoredShard, direction: Direction | None, options: CalibrationOptions) -> Reference:
    """For a score that knows no difficulty, the projection stands in, but not where it is overfitted."""
    is_sampled = scored.one_row_of_each_unit(options.seed)
    independent = int(is_sampled.sum())
    difficulty = scored.difficulty
    if difficulty is None and direction is not None:
        is_overfitted = independent // 2 < _ROWS_PER_WEIGHT * len(direction.weights)
        examples = scored.independent_units() if scored.groups is None else None
        if is_overfitted and examples is not None and independent > 1:
            scored, direction = _refitted_on_whole_examples(scored, examples, options)
        difficulty = scored.projection
        assert difficulty is not None
        if is_overfitted and independent > 1:
            difficulty = difficulty.masked_fill(scored.first_half(options.seed), math.nan)
    if scored.weights is not None:  # kept by the chance of their weight, they are a sample of the reweighted rows
        chance = uniform(torch.arange(len(is_sampled), device=is_sampled.device), options.seed, Stream.WEIGHTS)
        is_sampled = is_sampled & (chance * scored.weights.max() < scored.weights)
    summary = None
    if direction is not None and difficulty is not None:
        summary = summarise(scored, difficulty, is_sampled, options.seed)
    return Reference(difficulty, None if is_sampled.all() else is_sampled, direction, summary)
