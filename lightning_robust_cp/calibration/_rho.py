"""Hands the scored rows to an estimator of rho.

The estimators take rows that count alike. Where scores come in groups or cells, they get a draw in which each group
has equally many. Targets that are calibrated one by one are also estimated one by one, and the largest rho is taken.
Where an example's embedding is repeated for very many rows, they get a uniform draw of the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._checks import TooFewRows, check_non_negative
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.groups import GroupedScores, draw_by_mass, masses_of
from lightning_robust_cp._math.indexed_rows import IndexedRows, dense
from lightning_robust_cp._math.pools import Pools
from lightning_robust_cp._math.quantiles import fewest_samples, rho_for_order
from lightning_robust_cp._math.random import Stream, uniform
from lightning_robust_cp._tasks import shapes
from lightning_robust_cp.calibration._options import CalibrationOptions, Estimator
from lightning_robust_cp.predictor._scored import ScoredShard
from lightning_robust_cp.shift import CalibrationSample, RegressionDirection
from lightning_robust_cp.shift._estimator import DirectionalEstimator, Estimate, Grouping
from lightning_robust_cp.shift._worst_direction import RoughDirection

_MOST_TARGETS = 32  # of more, evenly spaced ones stand for all


class Chosen(NamedTuple):
    rho: float
    estimate: Estimate | None


def _drawn(scored: ScoredShard, label: int | None, seed: int) -> tuple[Tensor, GroupedScores]:
    """The indices of the drawn scores, and all scores that they stand for: those with `label`, if it is given."""
    grouped = scored.grouped
    index = torch.arange(len(scored.scores), device="cpu")
    if label is not None and scored.labels is not None:
        index = index[scored.labels.cpu() == label]
        grouped = grouped.take(index)
        grouped = GroupedScores(grouped.scores, grouped.groups)
    assert grouped.groups is not None
    return index[draw_by_mass(masses_of(grouped.groups, grouped.shares), grouped.groups, seed)], grouped


def _sample(
    scored: ScoredShard, shifted: ScoredShard | None, options: CalibrationOptions, label: int | None
) -> CalibrationSample:
    scores = scored.scores
    shard = scored.shard
    embeddings = scored.outputs.embeddings
    shifted_scores = None if shifted is None else shifted.scores
    grouping = None
    if scored.grouped.groups is not None:
        drawn, grouped = _drawn(scored, label, options.seed)
        count = shard.total if scored.groups is None else int(scored.groups.max()) + 1
        grouping = Grouping(grouped, scored.grouped.groups.cpu()[drawn], count)
    elif isinstance(embeddings, IndexedRows):
        share = shapes.MOST_REPEATED_ENTRIES / embeddings.shape.numel()
        drawn = (uniform(torch.arange(shard.total, device="cpu"), options.seed, Stream.DRAWS) < share).nonzero()[:, 0]
        grouping = Grouping(scored.grouped, drawn, shard.total)
    if grouping is not None:
        drawn = drawn.to(scores.device)
        scores = scores[drawn]
        rows = drawn if scored.rows is None else scored.rows[drawn]
        own_rows = torch.searchsorted(shard.places, rows)
        is_own = torch.searchsorted(shard.places, rows, right=True) > own_rows
        if embeddings is not None:
            embeddings = embeddings[own_rows[is_own]]
        shard = RowShard(is_own.nonzero()[:, 0], len(rows), shard.processes)
    if shifted is not None and shifted.grouped.groups is not None:
        shifted_scores = shifted.scores[_drawn(shifted, label, options.seed)[0]]
    return CalibrationSample(
        scores=scores,
        embeddings=None if embeddings is None else dense(embeddings),
        shifted_scores=shifted_scores,
        alpha=options.alpha,
        delta=options.delta,
        divergence=options.divergence,
        seed=options.seed,
        _shard=shard,
        _grouping=grouping,
    )


def _estimate(rho: float | Estimator, sample: CalibrationSample, may_be_rough: bool) -> Chosen:
    if callable(rho) and not sample.can_be_split():
        raise TooFewRows("Estimating rho needs at least 2 rows, or groups, with a target. Pass more rows.")
    if isinstance(rho, DirectionalEstimator) and sample.embeddings is not None:
        estimate = rho.estimate(sample, sample.embeddings)
        return Chosen(estimate.rho, estimate)
    if callable(rho):
        processes = sample.shard.processes
        with processes.failing_together():
            radius = check_non_negative("rho, as the estimator returned it,", rho(sample))
        rho = processes.share(radius)[0]
    if sample.embeddings is None or not sample.can_be_split():
        return Chosen(rho, None)
    for_direction = RoughDirection(splits=1) if may_be_rough else RegressionDirection(splits=1)
    return Chosen(rho, for_direction.estimate(sample, sample.embeddings))


def _sizes_of_targets(scored: ScoredShard, options: CalibrationOptions) -> dict[int, int]:
    """The number of rows or groups of each target. One with too few at any rho has no say in the others' rho."""
    assert scored.labels is not None
    assert scored.grouped.groups is not None
    count = scored.shard.total
    pairs = (scored.labels.cpu() * count + scored.grouped.groups.cpu()).unique()
    needed = max(fewest_samples(options.alpha, 0.0, options.divergence, options.confidence), 2)
    return {label: size for label, size in enumerate((pairs // count).bincount().tolist()) if size >= needed}


def _evened_out(scored: ScoredShard) -> ScoredShard:
    """Each score replaced by the pooled one of the rank that it has in its stratum.

    Strata have their own thresholds. That one is harder than another is then no shift to withstand.
    """
    strata = scored.for_each_score(scored.strata)
    assert strata is not None
    _, of_scores, sizes = strata.cpu().unique(return_inverse=True, return_counts=True)
    pools = Pools(scored.scores, None, of_scores, len(sizes))
    values = scored.scores.cpu().numpy()
    below, up_to = (pools.place_of(bound, of_scores.numpy()) for bound in (values, np.nextafter(values, np.inf)))
    ranks = torch.from_numpy(below + up_to).double() / 2 - (sizes.cumsum(dim=0) - sizes)[of_scores]
    places = (ranks * len(values) / sizes[of_scores]).long().clamp_(max=len(values) - 1)
    return replace(scored, scores=scored.scores.sort().values[places.to(scored.scores.device)])


def choose_rho(
    scored: ScoredShard, shifted: ScoredShard | None, options: CalibrationOptions, will_be_evaluated: bool
) -> Chosen:
    """Estimate rho. Also return the worst direction, if embeddings were given."""
    # Where the score knows no difficulty, `adapt` and the monitor use the direction in its place.
    may_be_rough = not will_be_evaluated and scored.difficulty is not None
    if scored.strata is not None and isinstance(options.rho, DirectionalEstimator):
        scored = _evened_out(scored)
    if scored.grouped.groups is None and not isinstance(scored.outputs.embeddings, IndexedRows):
        return _estimate(options.rho, _sample(scored, shifted, options, None), may_be_rough)
    sizes = _sizes_of_targets(scored, options) if options.per_target else {}
    labels: Sequence[int | None] = list(sizes) or [None]
    labels = labels[:: len(labels) // (_MOST_TARGETS + 1) + 1] if callable(options.rho) else labels[:1]
    samples = (_sample(scored, shifted, options, label) for label in labels)
    candidates = (_estimate(options.rho, sample, may_be_rough) for sample in samples)
    rho, estimate = max(candidates, key=lambda chosen: chosen.rho)
    if isinstance(options.rho, DirectionalEstimator) and sizes:
        # The target with the fewest rows must still get a finite threshold.
        fewest = min(sizes.values())
        rho = min(rho, rho_for_order(fewest, fewest, options.alpha, options.divergence))
    # The estimator has projected its draw, not the rows.
    return Chosen(rho, None if estimate is None else estimate._replace(projection=None))
