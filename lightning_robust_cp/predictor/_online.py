"""Sets that follow a stream, as its labels arrive."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lightning_robust_cp._checks import TensorLike, as_work_tensor, beside
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._math.groups import GroupedScores, draw_by_mass, masses_of
from lightning_robust_cp._math.tracking import Tracker
from lightning_robust_cp._paths import PathLike
from lightning_robust_cp._table_labels import check_tables_agree
from lightning_robust_cp.predictor import _files, _storage
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._recentering import Recentering, after_learning, corrected, recentering_for
from lightning_robust_cp.predictor._scored import ScoredShard, score_checked_shard
from lightning_robust_cp.predictor._storage import StoredState
from lightning_robust_cp.scores._registry import Score


class Trackers:
    """One tracker for all rows, or one for each class where each has its own threshold. It never changes."""

    def __init__(self, calibration: Calibration, trackers: list[Tracker] | None = None) -> None:
        self.calibration = calibration
        self.is_by_class = calibration.cutoffs.class_thresholds is not None
        self.trackers = self._start() if trackers is None else trackers
        thresholds = [tracker.threshold for tracker in self.trackers]
        by_class = torch.tensor(thresholds, dtype=torch.float64, device="cpu")
        self.rule = calibration.rule._replace(threshold=by_class if self.is_by_class else thresholds[0])

    def _start(self) -> list[Tracker]:
        calibration = self.calibration
        alpha = calibration.options.alpha
        can_miss_all = not calibration.options.non_empty

        def start(scores: GroupedScores, threshold: float) -> Tracker:
            drawn = scores.scores
            if scores.groups is not None:
                drawn = drawn[draw_by_mass(masses_of(scores.groups, scores.shares), scores.groups, 0)]
            return Tracker.start(drawn.double().numpy(), threshold, alpha, can_miss_all)

        by_label = calibration.by_label()
        thresholds = calibration.cutoffs.class_thresholds
        if by_label is None or thresholds is None:
            return [start(calibration.grouped, calibration.threshold)]
        # A class with too few rows of its own starts from the largest score of any.
        return [
            start(scores if threshold < math.inf else calibration.grouped, threshold)
            for scores, threshold in zip(by_label, thresholds.tolist(), strict=True)
        ]

    def thresholds_of(self, labels: Tensor | None) -> Tensor:
        """The threshold that applies to scores with these labels."""
        thresholds = torch.tensor([tracker.threshold for tracker in self.trackers], dtype=torch.float64, device="cpu")
        return thresholds[labels] if self.is_by_class and labels is not None else thresholds

    def updated(self, batch: GroupedScores, labels: Tensor | None, issued: Tensor, todays: Tensor) -> "Trackers":
        """The trackers after a batch. All tensors are on the CPU, and have an entry for each score.

        `issued` and `todays` mark the scores that the sets which were issued, and today's sets, miss.
        """
        which = labels if self.is_by_class and labels is not None else torch.zeros_like(issued, dtype=torch.int64)
        trackers = list(self.trackers)
        for number in which.unique().tolist():
            own = batch.take(which == number)
            missed = torch.stack([issued, todays])[:, which == number].double()
            scores = own.scores
            if own.groups is not None:  # a group counts as one label, and one of its scores stands for it
                masses = masses_of(own.groups, own.shares)
                missed = missed * masses
                scores = scores[draw_by_mass(masses, own.groups, trackers[number].updates, draws_each=1)]
            trackers[number] = trackers[number].updated(
                scores.double().numpy(), *missed.sum(dim=1).tolist(), labels=float(own.n)
            )
        return Trackers(self.calibration, trackers)


def _on_cpu(scored: ScoredShard) -> tuple[GroupedScores, Tensor | None]:
    """The scores, and their labels."""
    grouped = scored.grouped
    groups = None if grouped.groups is None else grouped.groups.cpu()
    labels = None if scored.labels is None else scored.labels.cpu()
    return GroupedScores(grouped.scores.cpu(), groups, grouped.shares), labels


class OnlinePredictor(nn.Module):
    """Prediction sets whose threshold follows the labels as they arrive. Get one from `predictor.online()`.

    For any stream of bounded scores, however it drifts, the share of labels that the issued sets miss tends to
    `alpha`. It needs no step size, scale or delay, and its memory does not grow.

    Examples:
        >>> from lightning_robust_cp import calibrate
        >>> residuals = torch.arange(1.0, 101.0)
        >>> online = calibrate(torch.zeros(100), residuals, rho=0.01).online()
        >>> online.threshold
        95.0
        >>> for _ in range(5):
        ...     online.update(torch.zeros(100), 3 * residuals)
        >>> online.threshold > 250
        True
    """

    _recentering: Recentering | None = None

    def __init__(self, trackers: Trackers) -> None:
        super().__init__()
        if not isinstance(trackers, Trackers):
            raise TypeError("Make an OnlinePredictor with `predictor.online()` or `OnlinePredictor.load(path)`.")
        self._trackers = trackers

    @property
    def _calibration(self) -> Calibration:
        return self._trackers.calibration

    @property
    def threshold(self) -> float | Tensor:
        """Today's threshold. If the predictor has `class_thresholds`, a tensor with one for each class."""
        threshold = self._trackers.rule.threshold
        return threshold.clone() if isinstance(threshold, Tensor) else threshold

    def forward(self, preds: TensorLike, embeddings: TensorLike | None = None) -> Tensor:
        """Make today's sets. Arguments, result and errors are those of `RobustPredictor.forward`."""
        calibration = self._calibration
        outputs = calibration.read_unlabelled(preds, embeddings)
        outputs = outputs._replace(preds=corrected(self._recentering, outputs.preds))
        return beside(calibration.scorer.sets(outputs, self._trackers.rule), preds)

    @torch.no_grad()
    def update(
        self,
        preds: TensorLike,
        target: TensorLike,
        sets: TensorLike | None = None,
        embeddings: TensorLike | None = None,
        *,
        groups: TensorLike | None = None,
    ) -> None:
        """Learn from labels. They may come late, in any order, and for only a random part of the rows.

        Args:
            preds: The model's outputs for the labelled rows.
            target: Their targets.
            sets: The sets that were issued for these rows. By default today's, which is right only if no update
                has come between.
            embeddings: Their embeddings, if the score needs them.
            groups: Their groups, as for `calibrate`. Pass all rows of a group in one update.

        Raises:
            ValueError: If the shapes do not match, or a value is unusable. The state is then as it was.
        """
        calibration = self._calibration
        scorer = calibration.scorer
        outputs, index = calibration.read_labelled(
            preds, target, embeddings if scorer.needs_embeddings else None, groups
        )
        scorer.check(outputs, calibration.logits_inferred)
        if len(index) == 0:
            return
        shard = RowShard.of_one_process(len(index), index.device)
        # A row is scored before its label is learned from.
        moved = outputs._replace(preds=corrected(self._recentering, outputs.preds))
        scored = score_checked_shard(scorer, moved, shard, scorer.noise_from_content(moved.preds))
        if scored.rows is not None:
            todays = scorer.covered_cells(scored.outputs, self._trackers.rule)[scored.rows, scored.labels]
        else:
            todays = scorer.outcomes(scored.outputs, scored.noise, scored.scores, [self._trackers.rule])[0].covered
        issued = todays
        if sets is not None:
            check_tables_agree(calibration.column_labels, preds=preds, target=target, sets=sets)
            issued = self._covered_by(as_work_tensor("sets", sets), as_work_tensor("target", target), scored, index)
        if len(scored.scores):
            trackers = self._trackers.updated(*_on_cpu(scored), ~issued.cpu(), ~todays.cpu())
            if self._recentering is not None:
                self._recentering = after_learning(self._recentering, outputs.preds, outputs.target)
            self._trackers = trackers

    def _covered_by(self, sets: Tensor, target: Tensor, scored: ScoredShard, index: Tensor) -> Tensor:
        """For each score, whether the issued sets cover its target. The scored rows are those at `index`."""
        task = self._calibration.task
        outputs = scored.outputs
        issued = task.read_sets(task.check_sets(sets, check_values=True), target, None, outputs.class_dim)
        members = issued.preds.to(index.device)[index]
        columns = self._calibration.scorer.num_classes
        if task.has_classes and scored.rows is None and members.shape[1] != columns:
            raise ValueError(f"`sets` must have {columns} columns, as this predictor's do, got {members.shape[1]}.")
        task.check_set_targets(members, outputs.target)
        if scored.rows is not None:
            return task.covers_cells(members, outputs.target)[scored.rows, scored.labels]
        return task.covers(members, outputs.target, task.has_target(outputs.target))

    def save(self, path: PathLike) -> None:
        """Write the predictor and its state to a file. If that fails, an older file stays whole.

        Args:
            path: The file. Missing folders are made.
        """
        _files.write_state(self.get_extra_state(), path)

    @classmethod
    def load(cls, path: PathLike, *, score: Score | None = None) -> "OnlinePredictor":
        """Open a file from `save`, to go on where the stream stopped.

        Args:
            path: The file.
            score: Your own score, if the calibration used one.

        Returns:
            The predictor with its state.

        Raises:
            ValueError: If the file is damaged, or holds no online state.
        """
        state = _files.read_state(path, None, weights_only=True)["predictor"]
        if "online" not in state:
            raise ValueError(f"{path} holds no online state. Start one with `RobustPredictor.load(path).online()`.")
        return restore_online(state, score, None, cls)

    def get_extra_state(self) -> StoredState:
        """Give `state_dict` the calibration and the state."""
        return {**_storage.to_state(self._calibration), **self._own_state()}

    def set_extra_state(self, state: StoredState) -> None:
        """Take the calibration and the state from `load_state_dict`."""
        self._take_over(restore_online(state, self._calibration.scorer.score, self._calibration.divergence))

    def _take_over(self, other: "OnlinePredictor") -> None:
        self._trackers = other._trackers
        self._recentering = other._recentering

    def _own_state(self) -> StoredState:
        recentering = None if self._recentering is None else self._recentering.state
        return {"online": [tracker.to_state() for tracker in self._trackers.trackers], "recentering": recentering}

    def __getstate__(self) -> dict[str, Any]:
        pickled = _storage.to_pickled(self._calibration)
        pickled["state"].update(self._own_state())
        return {**super().__getstate__(), "_trackers": pickled, "_recentering": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_over(restore_online(**state["_trackers"]))


def start_online(calibration: Calibration, recenter: bool) -> OnlinePredictor:
    online = OnlinePredictor(Trackers(calibration))
    online._recentering = recentering_for(calibration.scorer) if recenter else None
    return online


def restore_online(
    state: StoredState,
    score: Score | None,
    divergence: DivergenceLike | None,
    kind: type[OnlinePredictor] = OnlinePredictor,
) -> OnlinePredictor:
    calibration = _storage.from_state(state, score, divergence)
    online = kind(Trackers(calibration, [Tracker.from_state(tracker) for tracker in state["online"]]))
    if state.get("recentering") is not None:
        online._recentering = recentering_for(calibration.scorer, state["recentering"])
    return online


def replay(calibration: Calibration, scored: ScoredShard, is_sure: Tensor, batch_of_row: Tensor) -> Tensor:
    """The thresholds (batches, trackers) that a stream would get, if each batch's labels came right after it.

    `is_sure` marks the scores that are covered at any threshold, as in a set that is never empty.
    """
    trackers = Trackers(calibration)
    scores, labels = _on_cpu(scored)
    batch_of_score = batch_of_row if scored.rows is None else batch_of_row[scored.rows.cpu()]
    sizes = batch_of_score.bincount(minlength=int(batch_of_row.max()) + 1).tolist()
    thresholds = []
    for index in batch_of_score.argsort(stable=True).split(sizes):
        thresholds.append(trackers.thresholds_of(None))
        batch = scores.take(index)
        batch_labels = None if labels is None else labels[index]
        is_missed = (batch.scores > trackers.thresholds_of(batch_labels)) & ~is_sure[index]
        trackers = trackers.updated(batch, batch_labels, is_missed, is_missed)
    return torch.stack(thresholds)
