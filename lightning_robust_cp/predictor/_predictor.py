"""The calibrated predictor."""

import warnings
from typing import Any, cast

from torch import Tensor, nn

from lightning_robust_cp._checks import TensorLike, as_work_tensor, beside, check_flag, check_non_negative
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._old_pickles import upgrade_attributes
from lightning_robust_cp._paths import PathLike
from lightning_robust_cp._tasks import TaskName
from lightning_robust_cp._tasks.strata import check_weights
from lightning_robust_cp.predictor import _adaptation, _files, _p_values, _storage
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._familiarity import UNFAMILIAR
from lightning_robust_cp.predictor._infinite import why_infinite
from lightning_robust_cp.predictor._observation import observe
from lightning_robust_cp.predictor._online import OnlinePredictor, restore_online, start_online
from lightning_robust_cp.scores._registry import Score, describe_score

_UNCHANGED: Any = ...

_MOST_QUICK_ENTRIES = 2**15


class RobustPredictor(nn.Module):
    """Turns a model's outputs into prediction sets. Get one from `calibrate`, `callback.predictor` or `load`.

    It has no parameters or buffers: it runs on the device of its input, and `.half()` never rounds its threshold.

    Examples:
        >>> import torch
        >>> from lightning_robust_cp import calibrate
        >>> predictor = calibrate(torch.zeros(99), torch.arange(1.0, 100.0), rho=0.01)
        >>> predictor(torch.tensor([6.0]))
        tensor([[-88., 100.]])
    """

    # For the other layers of this package. Its type is private, and it is not part of the API.
    calibration: Calibration

    def __init__(self, record: Calibration) -> None:
        super().__init__()
        if not isinstance(record, Calibration):
            raise TypeError("Make a RobustPredictor with `calibrate(...)` or `RobustPredictor.load(path)`.")
        self._use(record)

    def _use(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._table = calibration.table  # computed now, because a traced `forward` must find plain numbers

    @property
    def threshold(self) -> float:
        """The largest score that a set admits, unless there are `class_thresholds`.

        With strata it is that of a stratum that was never seen, and with weights that of a row without one.
        """
        return self.calibration.threshold

    @property
    def standard_threshold(self) -> float:
        """The threshold of standard split conformal prediction on the same scores."""
        return self.calibration.standard_threshold

    @property
    def class_thresholds(self) -> Tensor | None:
        """With `per_class=True`, the threshold of each class. With `per_target=True`, that of each target."""
        thresholds = self._table.rule.threshold
        return thresholds.clone() if isinstance(thresholds, Tensor) else None

    @property
    def stratum_thresholds(self) -> dict[str, float | Tensor] | None:
        """With `strata`, the threshold of each by its name. With `per_class` or `per_target`, a tensor of them."""
        return None if self._table.names is None else self._table.by_name()

    @property
    def rho(self) -> float:
        """The size of the shift that the sets withstand."""
        return self.calibration.rho

    @property
    def alpha(self) -> float:
        """The share of targets that the sets may miss."""
        return self.calibration.options.alpha

    @property
    def task(self) -> TaskName:
        """The name of the task, as `calibrate` takes it."""
        return cast(TaskName, self.calibration.task.name)

    @property
    def calibration_scores(self) -> Tensor:
        """The score of each calibration row. With several labels or `per_target`, that of each label or target."""
        return self.calibration.scores.clone()

    def forward(
        self,
        preds: TensorLike,
        embeddings: TensorLike | None = None,
        *,
        strata: TensorLike | None = None,
        weights: TensorLike | None = None,
    ) -> Tensor:
        """Make a prediction set for each row.

        Args:
            preds: The model's outputs, on the scale and with the columns that were calibrated.
            embeddings: Their embeddings (n, d). Only the score `"learned_spread"` needs them.
            strata: Their strata, if calibration had some. One that it never saw gets `threshold`, with a warning.
            weights: Their weights, if calibration had some. By default its largest stands in.

        Returns:
            Booleans (n, classes), or for regression the lower and upper bounds (n, 2). Per-token and per-pixel
            outputs keep their layout. Several labels give booleans in the shape of `preds`, and several targets
            bounds (n, k, 2). Bounds are rounded outwards. An interval whose lower bound is the larger is empty. With
            `ignore_nan`, a prediction that is NaN gets NaN bounds.

        Raises:
            ValueError: If `preds` has other columns than in calibration, holds NaN, or is on another scale. Also
                if `strata` are needed and missing.
        """
        calibration = self.calibration
        calibration.check_takes(strata, weights)
        is_plain = strata is None and weights is None and type(preds) is Tensor and not is_traced()
        if is_plain and isinstance(preds, Tensor) and preds.is_cpu and 0 < preds.numel() <= _MOST_QUICK_ENTRIES:
            sets = calibration.scorer.quick_sets(preds, self._table.rule)
            if sets is not None:
                return sets
        outputs = calibration.read_unlabelled(preds, embeddings, strata, weights)
        self._table.warn_of_unseen(outputs.strata, outputs.stratum_names)
        rule = self._table.rule_for(outputs.strata) if weights is None else calibration.rule_for(outputs)
        return beside(calibration.scorer.sets(outputs, rule), preds)

    def p_values(
        self,
        preds: TensorLike,
        target: TensorLike | None = None,
        embeddings: TensorLike | None = None,
        *,
        strata: TensorLike | None = None,
        weights: TensorLike | None = None,
    ) -> Tensor:
        """Compute p-values that withstand rho: a label is in the set at any alpha exactly if its p-value exceeds it.

        Args:
            preds: The model's outputs.
            target: The labels or values to test. By default all labels are, which regression cannot do.
            embeddings: As for `forward`.
            strata: As for `forward`.
            weights: As for `forward`.

        Returns:
            Float64 in the shape of the sets. With `target`, one for each row (n,), or with `per_target` (n, k). An
            ignored target gets NaN.

        Raises:
            ValueError: As `forward` does. Also with `confidence` or `non_empty`.

        Examples:
            >>> import torch
            >>> from lightning_robust_cp import calibrate
            >>> predictor = calibrate(torch.zeros(99), torch.arange(1.0, 100.0), rho=0)
            >>> predictor.p_values(torch.zeros(2), torch.tensor([50.5, 200.0])).tolist()
            [0.5, 0.01]
        """
        calibration = self.calibration
        scorer = calibration.scorer
        _p_values.check_has_p_values(calibration, target is not None)
        calibration.check_takes(strata, weights)
        if target is None:
            given = calibration.read_unlabelled(preds, embeddings, strata, weights)
            self._table.warn_of_unseen(given.strata, given.stratum_names)
            found = _p_values.of_all_labels(calibration, given)
        else:
            embeddings = embeddings if scorer.needs_embeddings else None
            counted, index = calibration.read_labelled(preds, target, embeddings, None, strata, weights)
            scorer.check(counted, calibration.logits_inferred)
            check_weights(counted.weights)
            self._table.warn_of_unseen(counted.strata, counted.stratum_names)
            given = scorer.read(as_work_tensor("preds", preds), calibration.class_dim)
            found = _p_values.of_targets(calibration, given, counted, index)
        return beside(found, preds)

    def scores(self, preds: TensorLike, target: TensorLike, embeddings: TensorLike | None = None) -> Tensor:
        """Score labelled rows, as `coverage_sensitivity` needs.

        Args:
            preds: The model's outputs.
            target: Their targets.
            embeddings: Their embeddings, if the score needs them.

        Returns:
            The score (n,) of each row that is not ignored.

        Raises:
            ValueError: If the shapes do not match, or a value is unusable.
        """
        scorer = self.calibration.scorer
        outputs, _ = self.calibration.read_labelled(preds, target, embeddings if scorer.needs_embeddings else None)
        scorer.check(outputs, self.calibration.logits_inferred)
        return scorer.scores(scorer.with_scale(outputs), scorer.noise_from_content(outputs.preds)).scores

    def adapt(
        self,
        preds: TensorLike,
        embeddings: TensorLike | None = None,
        *,
        residual_rho: float | None = None,
        mask: TensorLike | None = None,
    ) -> "RobustPredictor":
        """Fit rho to unlabelled deployment outputs.

        It may lower rho as well as raise it, and `max_growth` does not bind it. It assumes that rows which look
        equally hard to the model are as hard in deployment as in calibration. It cannot
        see changed labels on unchanged inputs, or a model that has become confidently wrong.

        Args:
            preds: The model's outputs on deployment data: at least 100 rows, better 1000.
            embeddings: Their embeddings (n, d). With them, it warns if the inputs are unfamiliar. A regression
                score that predicts no spread needs them.
            residual_rho: A further shift to withstand, beyond what the outputs show.
            mask: Which tokens or pixels count, as for `ShiftMonitor.update`.

        Returns:
            A new predictor. It warns where its assumption is in doubt.

        Raises:
            ValueError: If `preds` is empty or unusable, or embeddings are needed and missing. Also with groups,
                strata, weights, several labels, or `per_target`.
        """
        refusal = _adaptation.why_not_adaptable(self.calibration)
        if refusal is not None:
            raise ValueError(refusal)
        if residual_rho is not None:
            residual_rho = check_non_negative("residual_rho", residual_rho)
        difficulty, _, moments, _ = observe(self.calibration, preds, embeddings, mask)
        if len(difficulty) == 0:
            raise ValueError("`preds` has no rows. Pass the model's outputs on deployment data.")
        adapted = _adaptation.adapt(self.calibration, difficulty, residual_rho)
        summary = self.calibration.summary
        if summary is not None and moments is not None and summary.is_unfamiliar(moments):
            warnings.warn(f"The assumption of `adapt` is in doubt. {UNFAMILIAR}", stacklevel=2)
        for message in adapted.warnings:
            warnings.warn(message, stacklevel=2)
        return make_predictor(adapted.calibration)

    def online(self, *, recenter: bool = False) -> OnlinePredictor:
        """Start a predictor whose threshold follows the labels as they arrive.

        Args:
            recenter: Let the labels correct the predictions too: by an offset and a slope for each regression target,
                or by a bias for each class and a temperature.

        Returns:
            An `OnlinePredictor` that starts from this threshold. This predictor stays as it is.

        Raises:
            ValueError: If `recenter` is asked of several labels, or of a regression score of your own. Also if the
                calibration has weights.
        """
        return start_online(self.calibration, check_flag("recenter", recenter))

    def with_options(
        self,
        *,
        alpha: float = _UNCHANGED,
        rho: float = _UNCHANGED,
        confidence: float | None = _UNCHANGED,
        per_class: bool = _UNCHANGED,
        non_empty: bool = _UNCHANGED,
    ) -> "RobustPredictor":
        """Change some options of `calibrate`, using the stored scores.

        Args:
            alpha: As for `calibrate`. An estimated rho keeps its value: it is not estimated again.
            rho: A number. `max_growth` does not bind it.
            confidence: As for `calibrate`.
            per_class: As for `calibrate`.
            non_empty: As for `calibrate`.

        Returns:
            A new predictor.

        Raises:
            ValueError: If an option is out of range, or does not suit the task.
        """
        given = {"alpha": alpha, "confidence": confidence, "per_class": per_class, "non_empty": non_empty}
        changes = {name: value for name, value in given.items() if value is not _UNCHANGED}
        calibration = self.calibration.with_options(**changes)
        if rho is not _UNCHANGED:
            calibration = calibration.with_rho(check_non_negative("rho", rho), "fixed")
        return make_predictor(calibration)

    def coverage_bound(self, true_rho: float) -> float:
        """Compute the mean coverage that is left under a shift, by Theorem 1.

        Args:
            true_rho: The size of the shift that happens.

        Returns:
            A lower bound. With `per_class` or strata, that of the worst class or stratum.

        Raises:
            ValueError: If `true_rho` is negative.
        """
        return self.calibration.coverage_bound(check_non_negative("true_rho", true_rho))

    def save(self, path: PathLike) -> None:
        """Write the predictor to a file. If that fails, an older file stays whole.

        Args:
            path: The file. Missing folders are made.
        """
        _files.write_state(_storage.to_state(self.calibration), path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        prefix: str | None = None,
        score: Score | None = None,
        divergence: DivergenceLike | None = None,
        weights_only: bool = True,
    ) -> "RobustPredictor":
        """Open a file from `save`, or the calibration in a Lightning checkpoint.

        Args:
            path: The file.
            prefix: Which callback's calibration to take, if the checkpoint holds several.
            score: Your own score, if the calibration used one. Code is never stored.
            divergence: Your own divergence, likewise. Sets can be made without it.
            weights_only: Set it to False for a checkpoint that you trust and that holds other Python objects.

        Returns:
            The predictor. A file that an `OnlinePredictor` saved gives that again, with its state.

        Raises:
            ValueError: If the file is damaged, holds no calibration, or holds one for other weights than its own.
        """
        state = _files.read_state(path, prefix, weights_only)["predictor"]
        if "online" in state:  # its state is never dropped silently
            return cast(RobustPredictor, restore_online(state, score, divergence))
        return cls(_storage.from_state(state, score, divergence))

    def get_extra_state(self) -> _storage.StoredState:
        """Give `state_dict` the calibration."""
        return _storage.to_state(self.calibration)

    def set_extra_state(self, state: _storage.StoredState) -> None:
        """Take the calibration from `load_state_dict`."""
        self._use(_storage.from_state(state, self.calibration.scorer.score, self.calibration.divergence))

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in super().__getstate__().items() if name != "_table"}
        return {**attributes, "calibration": _storage.to_pickled(self.calibration)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = upgrade_attributes(state, "calibration")
        super().__setstate__(attributes)
        self._use(_storage.from_pickled(attributes["calibration"]))

    def extra_repr(self) -> str:
        """Summarise the calibration for `repr`."""
        calibration = self.calibration
        return (
            f"alpha={self.alpha:g}, rho={self.rho:.4g}, divergence={calibration.divergence.name!r}, "
            f"score={describe_score(calibration.scorer.score)['name']!r}, threshold={self.threshold:.4g}, "
            f"rows={len(calibration.scores)}"
        )


def make_predictor(calibration: Calibration) -> RobustPredictor:
    """For a public function that has just made `calibration`: its caller is warned of an infinite threshold."""
    message = why_infinite(calibration)
    if message is not None:
        warnings.warn(message, stacklevel=3)
    return RobustPredictor(calibration)


def calibration_of(predictor: object) -> Calibration:
    """The calibration of a predictor that a user passed in."""
    if not isinstance(predictor, RobustPredictor):
        raise TypeError(
            f"`predictor` must be a RobustPredictor, got {type(predictor).__name__}. For online sets, pass the "
            "predictor that they started from, and measure their coverage with `RobustCoverage`."
        )
    return predictor.calibration
