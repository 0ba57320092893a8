"""A tracker for each threshold of a calibration: one for all rows, or one for each class, target or stratum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math.groups import GroupedScores, draw_by_mass, masses_of
from lightning_robust_cp._math.tracking import Tracker
from lightning_robust_cp._tasks.base import SetRule
from lightning_robust_cp._tasks.strata import StratumNames, names_of
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._scored import ScoredShard
from lightning_robust_cp.predictor._storage import StoredState
from lightning_robust_cp.predictor._threshold_table import ThresholdTable


class Batch(NamedTuple):
    """Scores with the label and the stratum of each, on the CPU. Those are 0 where they make no difference."""

    scores: GroupedScores
    labels: Tensor
    strata: Tensor
    stratum_names: StratumNames | None

    @classmethod
    def of(cls, scored: ScoredShard, calibration: Calibration) -> "Batch":
        grouped = scored.grouped
        groups = None if grouped.groups is None else grouped.groups.cpu()
        zeros = torch.zeros(len(scored.scores), dtype=torch.int64, device="cpu")
        labels = scored.labels.cpu() if scored.labels is not None and calibration.is_by_label else zeros
        strata = scored.for_each_score(scored.strata)
        strata = zeros if strata is None or calibration.strata is None else strata.cpu()
        return cls(GroupedScores(grouped.scores.cpu(), groups, grouped.shares), labels, strata, scored.stratum_names)

    def take(self, index: Tensor) -> "Batch":
        return Batch(self.scores.take(index), self.labels[index], self.strata[index], self.stratum_names)


def _started(calibration: Calibration, pool: int, threshold: float) -> Tracker:
    """A pool with too few rows of its own, or a new one, starts from the scores of all."""
    scores = calibration.grouped
    if threshold < math.inf and calibration.table.values.numel() > 1 and pool < calibration.pooling.pools.count:
        own = calibration.pooling.scores_of(pool)
        scores = own if own.n else scores
    drawn = scores.scores
    if scores.groups is not None:
        drawn = drawn[draw_by_mass(masses_of(scores.groups, scores.shares), scores.groups, 0)]
    options = calibration.options
    return Tracker.start(drawn.double().numpy(), threshold, options.alpha, can_miss_all=not options.non_empty)


def _updated(tracker: Tracker, own: GroupedScores, missed: Tensor) -> Tracker:
    scores = own.scores
    if own.groups is not None:  # a group counts as one label, and one of its scores stands for it
        masses = masses_of(own.groups, own.shares)
        missed = missed * masses
        scores = scores[draw_by_mass(masses, own.groups, tracker.updates, draws_each=1)]
    issued, todays = missed.sum(dim=1).tolist()
    return tracker.updated(scores.double().numpy(), issued, todays, labels=float(own.n))


class Trackers(NamedTuple):
    """`by_pool` is keyed by the place in the flattened `table`. With strata, a tracker starts with its first label."""

    calibration: Calibration
    table: ThresholdTable
    by_pool: dict[int, Tracker]

    @classmethod
    def start(cls, calibration: Calibration) -> "Trackers":
        if calibration.weights is not None:
            raise ValueError(
                "Online sets cover the stream as it comes, and do not support `weights`. Calibrate without them."
            )
        thresholds = calibration.table.values[0].tolist() if calibration.strata is None else []
        started = {pool: _started(calibration, pool, threshold) for pool, threshold in enumerate(thresholds)}
        return cls(calibration, calibration.table, {})._with(started)

    def _with(self, changed: dict[int, Tracker], new_strata: StratumNames | None = None) -> "Trackers":
        """A new stratum begins with the thresholds that its rows have had."""
        table = self.table
        values = table.values.double()
        names = None
        if table.names is not None:
            values = torch.cat([values[:-1], values[-1].expand(len(new_strata or ()), -1)])
            names = {**table.names, **(new_strata or {})}
        thresholds = values.new_tensor([tracker.threshold for tracker in changed.values()])
        values = values.flatten().index_copy(0, table.numbers.new_tensor(list(changed)), thresholds).view(values.shape)
        table = ThresholdTable.of(values, names, self.calibration.is_by_label, table.rule.non_empty)
        return Trackers(self.calibration, table, {**self.by_pool, **changed})

    def arrears(self) -> float:
        """How much more the issued sets have missed than today's, in units of debt. It is 0 if no label was late."""
        active = [tracker for tracker in self.by_pool.values() if tracker.updates]
        owed = sum(tracker.late_debt for tracker in active)
        return owed / sum(tracker.debt_unit() for tracker in active) if owed > 0 else 0.0

    def pools_of(self, batch: Batch) -> Tensor:
        return self.table.lines_of(batch.strata) * self.table.values.shape[1] + batch.labels

    def updated(self, batch: Batch, issued: Tensor, todays: Tensor) -> "Trackers":
        """The trackers after a batch. `issued` and `todays` mark the scores that those sets miss."""
        trackers = self
        if self.table.names is not None:
            is_new = self.table.lines_of(batch.strata) == len(self.table.names)
            trackers = self._with({}, names_of(batch.strata[is_new], batch.stratum_names))
        missed = torch.stack([issued, todays]).double()
        in_order, order = trackers.pools_of(batch).sort(stable=True)
        pools, counts = in_order.unique_consecutive(return_counts=True)
        changed = {}
        for pool, index in zip(pools.tolist(), order.split(counts.tolist()), strict=True):
            tracker = trackers.by_pool.get(pool)
            if tracker is None:
                tracker = _started(self.calibration, pool, float(trackers.table.values.flatten()[pool]))
            changed[pool] = _updated(tracker, batch.scores.take(index), missed[:, index])
        return trackers._with(changed)

    def to_state(self) -> StoredState:
        strata = None
        if self.table.names is not None:
            strata = {
                "names": self.table.names,
                "thresholds": self.table.values[:-1].clone(),
                "pools": list(self.by_pool),
            }
        return {"online": [tracker.to_state() for tracker in self.by_pool.values()], "online_strata": strata}

    @classmethod
    def from_state(cls, calibration: Calibration, state: StoredState) -> "Trackers":
        trackers = [Tracker.from_state(tracker) for tracker in state["online"]]
        strata = state.get("online_strata")
        if strata is None:
            return cls(calibration, calibration.table, {})._with(dict(enumerate(trackers)))
        non_empty = calibration.options.non_empty
        table = ThresholdTable.of(strata["thresholds"].cpu(), strata["names"], calibration.is_by_label, non_empty)
        return cls(calibration, table, dict(zip(strata["pools"], trackers, strict=True)))


def replay(calibration: Calibration, scored: ScoredShard, is_sure: Tensor, batch_of_row: Tensor) -> SetRule:
    """The thresholds that this process's rows would get in a stream, if each batch's labels came right after it.

    `is_sure` marks the scores that are covered at any threshold, as in a set that is never empty.
    """
    trackers = Trackers.start(calibration)
    everything = Batch.of(scored, calibration)
    count = int(batch_of_row.max()) + 1
    batch_of_score = batch_of_row if scored.rows is None else batch_of_row[scored.rows.cpu()]
    strata = torch.zeros_like(batch_of_row) if scored.strata is None else scored.strata.cpu()
    thresholds = trackers.table.values.new_empty(len(batch_of_row), trackers.table.values.shape[1])
    by_batch = [
        of.argsort(stable=True).split(of.bincount(minlength=count).tolist()) for of in (batch_of_row, batch_of_score)
    ]
    for rows, index in zip(*by_batch, strict=True):
        thresholds[rows] = trackers.table.values[trackers.table.lines_of(strata[rows])]
        batch = everything.take(index)
        is_missed = (batch.scores.scores > trackers.table.values.flatten()[trackers.pools_of(batch)]) & ~is_sure[index]
        trackers = trackers.updated(batch, is_missed, is_missed)
    return SetRule(thresholds[scored.shard.places.cpu()], calibration.options.non_empty)
