"""`max_growth`: lowers rho until the sets of the calibration rows are at most so many times the standard size."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.groups import masses_of
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._tasks.base import SetRule
from lightning_robust_cp._tasks.classification import ClassScorer
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._scored import ScoredShard

TotalSize = Callable[[SetRule], float]

_HALVINGS = 36


def _by_making_sets(calibration: Calibration, scored: ScoredShard, masses: Tensor) -> TotalSize:
    """For any task. Many radii give the same thresholds, so each result is remembered."""
    known: dict[tuple[float, ...], float] = {}

    def total_size(rule: SetRule) -> float:
        thresholds = tuple(torch.as_tensor(rule.threshold, dtype=torch.float64, device="cpu").flatten().tolist())
        if thresholds not in known:
            (own,) = calibration.scorer.outcomes(scored.outputs, scored.noise, scored.own_scores, [rule])
            known[thresholds] = float(scored.shard.gather(to_exact(own.size)).cpu() @ masses)
        return known[thresholds]

    return total_size


def _by_counting_labels(
    calibration: Calibration, scorer: ClassScorer, scored: ScoredShard, masses: Tensor
) -> TotalSize:
    """For classes with one threshold. A single pass finds the threshold at which each label enters its set."""
    widest = min(calibration.threshold, float(calibration.scores.max()))
    is_possible = (calibration.scores >= calibration.standard_threshold) & (calibration.scores <= widest)
    thresholds = calibration.scores[is_possible].unique()
    own_masses = masses[scored.shard.places.cpu()]
    entering = masses.new_zeros(len(thresholds) + 1)
    earliest = torch.full_like(own_masses, len(thresholds), dtype=torch.int64)

    def add(places: Tensor, weights: Tensor) -> None:
        sums = sums_by(places, weights)
        entering[: len(sums)] += sums

    for rows, scores in scorer.scores_up_to(widest, scored.outputs.preds, scored.noise, scored.own_rows):
        places = torch.searchsorted(thresholds, scores.cpu())
        add(places, own_masses[rows.cpu()])
        earliest.scatter_reduce_(0, rows.cpu(), places, "amin")
    if calibration.options.non_empty:  # each row's first label is in its set from the start
        add(earliest, -own_masses)
        entering[0] += own_masses.sum()
    totals = scored.shard.processes.sum(entering).cumsum(dim=0)

    def total_size(rule: SetRule) -> float:
        if rule.threshold == torch.inf:
            return scorer.num_classes * float(masses.sum())
        return float(totals[int((thresholds < rule.threshold).sum())])

    return total_size


def with_growth_capped(calibration: Calibration, scored: ScoredShard, max_growth: float) -> Calibration:
    """The calibration with the largest rho up to its own that keeps the cap, or else 0. Every process must call it."""
    if calibration.rho == 0 or calibration.standard_threshold == torch.inf or max_growth == torch.inf:
        return calibration
    masses = torch.ones(scored.shard.total, dtype=torch.float64, device="cpu")
    if scored.groups is not None:
        masses = masses_of(scored.groups)
    scorer = calibration.scorer
    if type(scorer) is ClassScorer and scored.outputs.condensed_by is None and not calibration.options.per_class:
        total_size = _by_counting_labels(calibration, scorer, scored, masses)
    else:
        total_size = _by_making_sets(calibration, scored, masses)
    allowed = max_growth * total_size(calibration.standard().rule) * (1 + 1e-12)
    if total_size(calibration.rule) <= allowed:
        return calibration
    # Halving rho / (1 + rho) serves an infinite rho too.
    low, high = 0.0, 1 - 1 / (1 + calibration.rho)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if total_size(calibration.with_rho(middle / (1 - middle)).rule) <= allowed:
            low = middle
        else:
            high = middle
    return calibration.with_rho(low / (1 - low))
