"""`max_growth`: lowers rho until the sets of the calibration rows are at most so many times the standard size."""

import hashlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.groups import masses_of
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._tasks.base import SetRule
from lightning_robust_cp._tasks.classification import ClassScorer
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._scored import ScoredShard

TotalSize = Callable[[Calibration], float]

_HALVINGS = 36


def _by_making_sets(unshifted: Calibration, scored: ScoredShard, masses: Tensor) -> TotalSize:
    """For any task. Rows whose intervals are infinite even without a shift have no say."""
    outputs = unshifted.scorer.with_scale(scored.outputs._replace(scale=None))  # as the predictor will scale them

    def sizes_under(rule: SetRule) -> Tensor:
        (own,) = unshifted.scorer.outcomes(outputs, scored.noise, scored.own_scores, [rule])
        return scored.shard.gather(to_exact(own.size)).cpu()

    counts = sizes_under(unshifted.rule_for(scored.outputs)).isfinite()
    known: dict[tuple[bytes, ...], float] = {}  # many radii give the same thresholds

    def total_size(calibration: Calibration) -> float:
        rule = calibration.rule_for(scored.outputs)
        thresholds = torch.as_tensor(rule.threshold, dtype=torch.float64, device="cpu").contiguous().numpy()
        digest = tuple(scored.shard.processes.share(hashlib.blake2b(thresholds.tobytes()).digest()))
        if digest not in known:
            known[digest] = float(sizes_under(rule)[counts] @ masses[counts])
        return known[digest]

    return total_size


def _by_counting_labels(asked: Calibration, scorer: ClassScorer, scored: ScoredShard, masses: Tensor) -> TotalSize:
    """For classes with one threshold in each stratum. A single pass finds the one at which each label enters its set.

    Each stratum has a slot for each of its scores, and one beyond them.
    """
    pools = asked.pooling.pools
    strata = np.arange(pools.count)
    own_lines = asked.lines_of(scored.outputs).numpy()
    own_masses = masses[scored.shard.places.cpu()].numpy()
    slots = len(pools.scores) + pools.count
    first_slots = pools.place_of(np.full(pools.count, -np.inf), strata) + strata
    entering = np.zeros(slots)
    earliest = (pools.place_of(np.full(pools.count, np.inf), strata) + strata)[own_lines]
    widest = min(float(asked.table.values.max()), float(asked.scores.max()))
    for found, scores in scorer.scores_up_to(widest, scored.outputs.preds, scored.noise, scored.own_rows):
        rows = found.cpu().numpy()
        places = pools.place_of(scores.cpu().numpy(), own_lines[rows]) + own_lines[rows]
        np.add.at(entering, places, own_masses[rows])
        np.minimum.at(earliest, rows, places)
    if asked.options.non_empty:  # each row's first label is in its set from the start
        np.add.at(entering, earliest, -own_masses)
        np.add.at(entering, first_slots[own_lines], own_masses)
    before_slot = np.append(0, scored.shard.processes.sum(torch.from_numpy(entering)).numpy().cumsum())
    assert pools.of_scores is not None
    with_all_labels = scorer.num_classes * sums_by(pools.of_scores, masses, pools.count).numpy()

    def total_size(calibration: Calibration) -> float:
        thresholds = calibration.table.values[: pools.count, 0].numpy()
        sizes = before_slot[pools.place_of(thresholds, strata) + strata + 1] - before_slot[first_slots]
        return float(np.where(thresholds == np.inf, with_all_labels, sizes).sum())

    return total_size


def with_growth_capped(calibration: Calibration, scored: ScoredShard, max_growth: float) -> Calibration:
    """The calibration with the largest rho up to its own that keeps the cap, or else 0. Every process must call it."""
    if calibration.rho == 0 or max_growth == torch.inf:
        return calibration
    masses = torch.ones(scored.shard.total, dtype=torch.float64, device="cpu")
    if scored.groups is not None:
        masses = masses_of(scored.groups)
    scorer = calibration.scorer
    unshifted = calibration.without_shift()
    can_count = scored.outputs.condensed_by is None and not calibration.is_by_label and calibration.weights is None
    if type(scorer) is ClassScorer and can_count:
        total_size = _by_counting_labels(calibration, scorer, scored, masses)
    else:
        total_size = _by_making_sets(unshifted, scored, masses)
    allowed = max_growth * total_size(unshifted) * (1 + 1e-12)
    if total_size(calibration) <= allowed:
        return calibration
    # Halving rho / (1 + rho) serves an infinite rho too.
    low, high = 0.0, 1 - 1 / (1 + calibration.rho)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if total_size(calibration.with_rho(middle / (1 - middle))) <= allowed:
            low = middle
        else:
            high = middle
    return calibration.with_rho(low / (1 - low))
