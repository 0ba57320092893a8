"""Calibration on the rows of all processes: scores, then rho, then the thresholds."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import TooFewRows
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.numerics import no_autocast
from lightning_robust_cp._math.random import Stream
from lightning_robust_cp._tasks import infer_task, make_scorer
from lightning_robust_cp._tasks.base import Scorer
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.calibration._growth import with_growth_capped
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.calibration._reference import reference_for_alarms
from lightning_robust_cp.calibration._rho import choose_rho
from lightning_robust_cp.predictor._calibration import Calibration, SetOptions
from lightning_robust_cp.predictor._scored import ScoredShard, score_checked_shard, score_shard
from lightning_robust_cp.shift._estimator import DirectionalEstimator


class Fitted(NamedTuple):
    """A calibration, and its own rows as they were scored, so that evaluating them repeats no work."""

    calibration: Calibration
    scored: ScoredShard
    asked_rho: float  # before `max_growth`


def settle_scorer(outputs: LabelledOutputs, shard: RowShard, options: CalibrationOptions) -> Scorer:
    """Settle what the options leave open, in the same way in every process."""
    if shard.total == 0:
        raise TooFewRows("There are no rows to calibrate on. Pass rows whose target is not `ignore_index`.")
    options.check_suits_weights(outputs.weights is not None)
    if outputs.condensed_by is not None:
        return outputs.condensed_by
    task = options.task or infer_task(outputs, shard, options.ignore_index)
    options.check_suits(task)
    probabilities = task.are_probabilities(outputs.preds, options.probabilities, shard.processes)
    scorer = make_scorer(
        task, options.score or task.default_score(), outputs.preds.shape[1], probabilities, options.seed
    )
    return scorer.settled(outputs, shard)


def _score_own_rows(scorer: Scorer, outputs: LabelledOutputs, shard: RowShard) -> tuple[Scorer, ScoredShard]:
    """Let the scorer learn from the calibration rows, and score them."""
    with shard.processes.failing_together():
        scorer.check(outputs, logits_inferred=False)
    scorer, outputs = scorer.learn(outputs, shard)
    scored = score_checked_shard(scorer, outputs, shard, scorer.noise(shard.places, Stream.CALIBRATION))
    if len(scored.scores) == 0:
        raise TooFewRows("No row has a true label, so there is nothing to calibrate on. Pass rows that have one.")
    if scored.weights is not None:
        _check_weights(scored.weights, scored)
    return scorer, scored


def _check_weights(weights: Tensor, scored: ScoredShard) -> None:
    if not (weights if scored.rows is None else weights[scored.rows]).any():
        raise TooFewRows("All `weights` are 0, so there is nothing to calibrate on. Pass rows with a positive weight.")
    if scored.groups is None:
        return
    largest = torch.zeros_like(weights).scatter_reduce_(0, scored.groups, weights, "amax")
    if (weights != largest[scored.groups]).any():
        raise ValueError(
            "With `groups`, all rows of a group need the same `weights`: the threshold depends on the weight of the "
            "whole new group. Give each group one weight, or leave one of the two out."
        )


def check_setup(outputs: LabelledOutputs, shard: RowShard, options: CalibrationOptions) -> Scorer:
    """Raise what `fit` would raise about the set-up, without calibrating."""
    scorer = settle_scorer(outputs, shard, options)
    if isinstance(options.rho, DirectionalEstimator) and outputs.embeddings is not None:
        options.rho.check_width(outputs.embeddings.shape[1])
    _score_own_rows(scorer, outputs, shard)
    return scorer


@torch.no_grad()
def fit(
    outputs: LabelledOutputs,
    shard: RowShard,
    options: CalibrationOptions,
    shifted: tuple[LabelledOutputs, RowShard] | None = None,
    grouping: str | None = None,
    *,
    will_be_evaluated: bool = False,
) -> Fitted:
    """Calibrate. Each process passes its own rows, and all get the same calibration.

    `grouping` says where the rows' groups, if any, came from.
    """
    with no_autocast(outputs.preds.device):
        scorer, scored = _score_own_rows(settle_scorer(outputs, shard, options), outputs, shard)
        second_sample = None if shifted is None else score_shard(scorer, *shifted, Stream.SHIFTED)
        estimated_from = scored
        if scorer.for_estimators is not scorer:
            estimated_from = score_checked_shard(scorer.for_estimators, outputs, shard, scored.noise)
        rho, estimate = choose_rho(estimated_from, second_sample, options, will_be_evaluated)
        if estimate is not None and (will_be_evaluated or scored.difficulty is None):  # nothing else reads it
            scored = scored.with_projection(estimate.direction, estimate.projection)
        reference = reference_for_alarms(scored, None if estimate is None else estimate.direction, options)

    calibration = Calibration(
        scorer=scorer,
        options=SetOptions(**options.as_dict()),
        scores=scored.scores.cpu(),
        labels=_stored(scored.labels),
        groups=_stored(scored.grouped.groups),
        shares=_stored(scored.grouped.shares),
        grouping=grouping,
        difficulty=_stored(reference.difficulty),
        is_sampled=_stored(reference.is_sampled),
        direction=None if reference.direction is None else reference.direction.cpu(),
        summary=reference.summary,
        rho=rho,
        rho_source=options.rho_source,
        divergence=options.divergence,
        class_dim=outputs.class_dim or options.class_dim,
        logits_inferred=scorer.task.has_classes and options.probabilities is None and not scorer.probabilities,
        column_labels={},
        strata=_stored(scored.for_each_score(scored.strata)),
        stratum_names=scored.stratum_names,
        weights=_stored(scored.for_each_score(scored.weights)),
    )
    if options.max_growth is not None:
        with no_autocast(outputs.preds.device):
            calibration = with_growth_capped(calibration, scored, options.max_growth)
    return Fitted(calibration, scored, rho)


def _stored(values: Tensor | None) -> Tensor | None:
    """A copy on the CPU, which holds on to nothing that it was a view of."""
    return None if values is None else values.to("cpu", copy=True, memory_format=torch.contiguous_format)
