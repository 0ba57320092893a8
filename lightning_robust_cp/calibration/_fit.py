"""Calibration on the rows of all processes: scores, then rho, then the thresholds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import TooFewRows
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.directions import Direction
from lightning_robust_cp._math.numerics import no_autocast
from lightning_robust_cp._math.random import Stream
from lightning_robust_cp._tasks import infer_task, make_scorer
from lightning_robust_cp._tasks.base import Scorer
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.calibration._rho import choose_rho
from lightning_robust_cp.predictor._calibration import Calibration, SetOptions
from lightning_robust_cp.predictor._familiarity import one_row_per_example, summarise
from lightning_robust_cp.predictor._scored import ScoredShard, score_checked_shard, score_shard
from lightning_robust_cp.shift._estimator import DirectionalEstimator

# With fewer rows for each weight, a direction overfits enough to mislead `adapt` on the rows it was fitted on.
_ROWS_PER_WEIGHT = 20


# The pooled coverage of several targets hides one that falls this far, and this many standard errors, below it.
_CLEAR_GAP = 0.05
_CLEAR_STANDARD_ERRORS = 4


class Fitted(NamedTuple):
    """A calibration, and its own rows as they were scored, so that evaluating them repeats no work."""

    calibration: Calibration
    scored: ScoredShard
    warning: str | None


def settle_scorer(outputs: LabelledOutputs, shard: RowShard, options: CalibrationOptions) -> Scorer:
    """Settle what the options leave open, in the same way in every process."""
    if shard.total == 0:
        raise TooFewRows("There are no rows to calibrate on. Pass rows whose target is not `ignore_index`.")
    if outputs.condensed_by is not None:
        return outputs.condensed_by
    task = options.task or infer_task(outputs, shard, options.ignore_index)
    options.check_suits(task)
    probabilities = task.are_probabilities(outputs.preds, options.probabilities, shard.processes)
    scorer = make_scorer(
        task, options.score or task.default_score(), outputs.preds.shape[1], probabilities, options.seed
    )
    return scorer.settled(outputs, shard)


def _reference_difficulty(scored: ScoredShard, direction: Direction | None, seed: int) -> Tensor | None:
    """Each row's difficulty. For a score that has none, the projection stands in, but not where it is overfitted."""
    if scored.difficulty is not None or scored.projection is None or direction is None:
        return scored.difficulty
    independent = scored.shard.total if scored.groups is None else int(scored.groups.max()) + 1
    if independent // 2 >= _ROWS_PER_WEIGHT * len(direction.weights):
        return scored.projection
    return scored.projection.masked_fill(scored.first_half(seed), math.nan)


def _uneven_targets(calibration: Calibration, scored: ScoredShard) -> str | None:
    """A warning if the pooled targets of a regression are covered clearly unevenly."""
    if calibration.task.has_classes or scored.outputs.cells is None:
        return None
    cells = scored.shard.gather(scored.outputs.cells).cpu()
    covered = (calibration.scores <= calibration.standard_threshold).double()
    counts = cells.bincount()
    coverage = sums_by(cells, covered) / counts
    pooled = float(covered.mean())
    gap = (_CLEAR_STANDARD_ERRORS * (pooled * (1 - pooled) / counts.double()).sqrt()).clamp(min=_CLEAR_GAP)
    if not (coverage < pooled - gap).any():
        return None
    return (
        f"The {len(counts)} targets are pooled, and their coverage differs: standard sets cover them from "
        f"{coverage[counts > 0].min():.2f} to {coverage[counts > 0].max():.2f}. Set `per_target=True` to cover each, "
        "or `joint=True` for all at once."
    )


def _score_own_rows(scorer: Scorer, outputs: LabelledOutputs, shard: RowShard) -> tuple[Scorer, ScoredShard]:
    """Let the scorer learn from the calibration rows, and score them."""
    with shard.processes.failing_together():
        scorer.check(outputs, logits_inferred=False)
    scorer, outputs = scorer.learn(outputs, shard)
    scored = score_checked_shard(scorer, outputs, shard, scorer.noise(shard.places, Stream.CALIBRATION))
    if len(scored.scores) == 0:
        raise TooFewRows("No row has a true label, so there is nothing to calibrate on. Pass rows that have one.")
    return scorer, scored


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
        direction = None
        if estimate is not None:
            direction = estimate.direction.cpu()
            if will_be_evaluated or scored.difficulty is None:  # nothing else reads the projection
                scored = scored.with_projection(estimate.direction, estimate.projection)
        difficulty = _reference_difficulty(scored, direction, options.seed)
        summary = None
        if direction is not None and difficulty is not None:
            summary = summarise(scored, difficulty, options.seed)
        if scored.groups is not None and difficulty is not None:
            is_sampled = one_row_per_example(scored.groups, shard.total, options.seed, difficulty.device)
            difficulty = difficulty.masked_fill(~is_sampled, math.nan)

    calibration = Calibration(
        scorer=scorer,
        options=SetOptions(**options.as_dict()),
        scores=scored.scores.cpu(),
        labels=_stored(scored.labels),
        groups=_stored(scored.grouped.groups),
        shares=_stored(scored.grouped.shares),
        grouping=grouping,
        difficulty=None if difficulty is None else difficulty.cpu(),
        direction=direction,
        summary=summary,
        rho=rho,
        rho_source=options.rho_source,
        divergence=options.divergence,
        class_dim=outputs.class_dim or options.class_dim,
        logits_inferred=scorer.task.has_classes and options.probabilities is None and not scorer.probabilities,
    )
    return Fitted(calibration, scored, _uneven_targets(calibration, scored))


def _stored(values: Tensor | None) -> Tensor | None:
    """A copy on the CPU, which holds on to nothing that it was a view of."""
    return None if values is None else values.to("cpu", copy=True, memory_format=torch.contiguous_format)
