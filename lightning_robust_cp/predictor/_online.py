"""Sets that follow a stream, as its labels arrive."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lightning_robust_cp._checks import TensorLike, as_work_tensor, beside
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._paths import PathLike
from lightning_robust_cp._table_labels import check_tables_agree
from lightning_robust_cp.predictor import _files, _storage
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._recentering import Recentering, after_learning, recentering_for
from lightning_robust_cp.predictor._scored import ScoredShard, score_checked_shard
from lightning_robust_cp.predictor._storage import StoredState
from lightning_robust_cp.predictor._trackers import Batch, Trackers
from lightning_robust_cp.scores._registry import Score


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
        threshold = self._trackers.table.rule.threshold
        return threshold.clone() if isinstance(threshold, Tensor) else threshold

    @property
    def stratum_thresholds(self) -> dict[str, float | Tensor] | None:
        """With strata, today's threshold of each by its name."""
        return None if self._trackers.table.names is None else self._trackers.table.by_name()

    def forward(
        self, preds: TensorLike, embeddings: TensorLike | None = None, *, strata: TensorLike | None = None
    ) -> Tensor:
        """Make today's sets. Arguments, result and errors are those of `RobustPredictor.forward`."""
        calibration = self._calibration
        table = self._trackers.table
        calibration.check_takes(strata, None)
        outputs = calibration.read_unlabelled(preds, embeddings, strata)
        table.warn_of_unseen(outputs.strata, outputs.stratum_names)
        outputs = outputs._replace(preds=self._corrected(outputs.preds))
        return beside(calibration.scorer.sets(outputs, table.rule_for(outputs.strata)), preds)

    @torch.no_grad()
    def update(
        self,
        preds: TensorLike,
        target: TensorLike,
        sets: TensorLike | None = None,
        embeddings: TensorLike | None = None,
        *,
        groups: TensorLike | None = None,
        strata: TensorLike | None = None,
    ) -> None:
        """Learn from labels. They may come late, in any order, and for only a random part of the rows.

        Args:
            preds: The model's outputs for the labelled rows.
            target: Their targets.
            sets: The sets that were issued for these rows. By default today's, which is right only if no update
                has come between.
            embeddings: Their embeddings, if the score needs them.
            groups: Their groups, as for `calibrate`. Pass all rows of a group in one update.
            strata: Their strata, if calibration had some. Each follows its own labels, and a new one joins the others.

        Raises:
            ValueError: If the shapes do not match, or a value is unusable. The state is then as it was.
        """
        calibration = self._calibration
        scorer = calibration.scorer
        calibration.check_takes(strata, None)
        outputs, index = calibration.read_labelled(
            preds, target, embeddings if scorer.needs_embeddings else None, groups, strata
        )
        scorer.check(outputs, calibration.logits_inferred)
        if len(index) == 0:
            return
        shard = RowShard.of_one_process(len(index), index.device)
        # A row is scored before its label is learned from.
        moved = outputs._replace(preds=self._corrected(outputs.preds))
        scored = score_checked_shard(scorer, moved, shard, scorer.noise_from_content(moved.preds))
        rule = self._trackers.table.rule_for(outputs.strata)
        if scored.rows is not None:
            todays = scorer.covered_cells(scored.outputs, rule)[scored.rows, scored.labels]
        else:
            todays = scorer.outcomes(scored.outputs, scored.noise, scored.scores, [rule])[0].covered
        issued = todays
        if sets is not None:
            check_tables_agree(calibration.column_labels, preds=preds, target=target, sets=sets)
            issued = self._covered_by(as_work_tensor("sets", sets), as_work_tensor("target", target), scored, index)
        if len(scored.scores):
            trackers = self._trackers.updated(Batch.of(scored, calibration), ~issued.cpu(), ~todays.cpu())
            if self._recentering is not None:
                self._recentering = after_learning(self._recentering, outputs.preds, outputs.target)
            self._trackers = trackers

    def _corrected(self, preds: Tensor) -> Tensor:
        """Without `recenter`, or before the first label, the very same predictions."""
        if self._recentering is None or not self._recentering.state.any() or not len(preds):
            return preds
        # Corrections from late labels may be out of date. They fade as long as the issued sets miss more for it.
        return self._recentering.apply(preds, share=math.exp(-self._trackers.arrears()))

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
        return {**self._trackers.to_state(), "recentering": recentering}

    def __getstate__(self) -> dict[str, Any]:
        pickled = _storage.to_pickled(self._calibration)
        pickled["state"].update(self._own_state())
        return {**super().__getstate__(), "_trackers": pickled, "_recentering": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_over(restore_online(**state["_trackers"]))


def start_online(calibration: Calibration, recenter: bool) -> OnlinePredictor:
    online = OnlinePredictor(Trackers.start(calibration))
    online._recentering = recentering_for(calibration.scorer) if recenter else None
    return online


def restore_online(
    state: StoredState,
    score: Score | None,
    divergence: DivergenceLike | None,
    kind: type[OnlinePredictor] = OnlinePredictor,
) -> OnlinePredictor:
    calibration = _storage.from_state(state, score, divergence)
    online = kind(Trackers.from_state(calibration, state))
    if state.get("recentering") is not None:
        online._recentering = recentering_for(calibration.scorer, state["recentering"])
    return online
