"""The Lightning hooks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import lightning.pytorch as pl
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from typing_extensions import override

from lightning_robust_cp._checks import resolve_divergence
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._tasks import TaskName
from lightning_robust_cp.calibration._options import CalibrationOptions, EstimatorName, resolve_rho, resolve_task
from lightning_robust_cp.callback._calibrator import Calibrator
from lightning_robust_cp.callback._checkpointing import (
    CheckpointState,
    StateKeepingIO,
    StateKeepingSave,
    differing_options,
    other_alpha,
)
from lightning_robust_cp.callback._collection.epoch import EpochCollection
from lightning_robust_cp.callback._collection.loaders import flat_loaders
from lightning_robust_cp.callback._options import CallbackOptions
from lightning_robust_cp.callback._predictions import PredictedSets
from lightning_robust_cp.callback._setup import check_trainer
from lightning_robust_cp.callback._sharding import bypasses_checkpoint_io
from lightning_robust_cp.callback._weights import ModelWeights
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.predictor import RobustPredictor
from lightning_robust_cp.predictor._files import RECALIBRATE, fingerprint_of_checkpoint
from lightning_robust_cp.predictor._storage import StoredState
from lightning_robust_cp.scores import ClassificationScore, RegressionScore
from lightning_robust_cp.scores._registry import ScoreName, resolve_optional_score
from lightning_robust_cp.shift import ShiftEstimator

if TYPE_CHECKING:
    _Callback = pl.Callback
else:
    import pytorch_lightning  # installed with lightning

    class _Callback(pl.Callback, pytorch_lightning.Callback):
        """Accepted by the Trainers and CLIs of both namespaces."""


class RobustConformalCallback(_Callback):
    """Calibrates shift-robust prediction sets after each validation epoch, and logs how they do.

    It reads what `validation_step` hands to its own loss or metric, and never changes the model. `trainer.test`
    evaluates the calibration, `trainer.predict` delivers sets, and checkpoints carry it.

    Most users need only the first five arguments below. The groups are, in order:

    1. The five that matter: `alpha`, `score`, `max_growth`, `rho` and `task`.
    2. What is promised: `confidence` to `non_empty`.
    3. How rho is measured and estimated: `divergence` to `seed`.
    4. Where the step's tensors are, should the callback ask: `preds_layer` to `class_dim`.
    5. Which rows count, and where they are kept: `calibration_loader` to `store_on_cpu`.
    6. What is logged: `prefix` to `log_images`.

    Args:
        alpha: The share of targets that sets may miss.
        score: A name or a score object. By default `"nll"`, or `"absolute"` for regression. Start a classifier
            from `"aps"`, with `max_growth=2`.
        max_growth: Lower rho, also a fixed one, until the calibration rows' sets are at most this many times as large
            as standard sets with the same score. `predictor.rho` is then the radius in force.
        rho: The size of the shift to withstand: a number, the name of an estimator, or an estimator object.
        task: By default it follows from the step's loss, or from the data unless that is ambiguous.

        confidence: Make coverage hold with this probability over the calibration data, not only on average.
        per_class: Give each class its own threshold.
        strata_key: The key or position in a batch of each example's or row's stratum: a number, string or date. Each
            stratum then gets its own threshold. Test and predict batches need it too.
        group_key: The key or position in a batch of each example's or row's group. Each group then counts once.
            `"example"`, unless the batch has such a key, makes the tokens or pixels of each example a group.
        weight_key: The key or position in a batch of known likelihood ratios or survey weights. Where a test or
            predict batch lacks it, the largest calibration weight stands in.
        per_target: For regression outputs (n, k), cover each target with a threshold of its own.
        joint: For regression outputs (n, k), cover all targets of an example at once.
        non_empty: Put the likeliest label into a set that would be empty.

        divergence: What `rho` is measured in: `"chi2"`, `"kl"`, `"tv"`, or a convex function or its dotted path.
        delta: The smallest share of the rows that an estimator protects on its own.
        covariates_key: The key or position in a batch of covariates, such as time, to use in place of embeddings.
        shifted_loader: Which validation loader is the second sample for `rho="two_sample"`.
        seed: For the split, sampled directions, randomised scores and the subsample.

        preds_layer: The module whose output is the prediction, or `"forward"`. By default the step's loss shows it.
        embeddings_layer: The module whose output is the embedding. By default it is the head's input.
        target_key: The key or position of the target in a batch. Dots lead into a nested one: `"source.1"`.
        probabilities: Whether the predictions are probabilities. By default it follows from the model.
        class_dim: Where per-token or per-pixel outputs hold their classes, 1 or -1, if shapes leave that open.

        calibration_loader: Which validation loader calibrates. The others are evaluated.
        ignore_index: Rows with this class label are skipped.
        ignore_nan: Targets that are NaN are skipped, cell by cell. Their predictions may be NaN too.
        max_samples: Beyond this many rows of a loader, a uniform subsample is kept. None keeps all.
        store_on_cpu: Hold an epoch's outputs, and work on them, on the CPU instead of the model's device.

        prefix: The start of all logged keys. Each callback of a Trainer needs its own.
        panel_interval: Log figures every so many validation epochs, and at the end. None logs no figures.
        class_names: For figures and tables. By default those of the datamodule or dataset.
        log_online: Also replay each test loader, in order, through `predictor.online()`, and log its sets.
        log_adapted: Also log the sets of `predictor.adapt` on test loaders and further validation loaders.
        log_images: Put the hardest examples' images into the W&B table. They then leave your machine.

    Raises:
        ValueError: If an option is out of range, or the options contradict each other.

    Examples:
        >>> callback = RobustConformalCallback(alpha=0.05, score="aps", max_growth=2)
        >>> trainer = pl.Trainer(callbacks=[callback], logger=False)
    """

    def __init__(
        self,
        alpha: float = 0.1,
        rho: float | EstimatorName | ShiftEstimator = "regression",
        *,
        divergence: DivergenceLike = "chi2",
        delta: float = 0.1,
        score: ScoreName | ClassificationScore | RegressionScore | None = None,
        task: TaskName | None = None,
        seed: int = 0,
        confidence: float | None = None,
        per_class: bool = False,
        non_empty: bool = False,
        probabilities: bool | None = None,
        ignore_index: int | None = -100,
        class_dim: int | None = None,
        preds_layer: str | None = None,
        embeddings_layer: str | None = None,
        target_key: int | str | None = None,
        covariates_key: int | str | None = None,
        calibration_loader: int = 0,
        shifted_loader: int | None = None,
        max_samples: int | None = 200_000,
        store_on_cpu: bool = False,
        prefix: str = "robust_cp",
        log_adapted: bool = False,
        panel_interval: int | None = 10,
        class_names: Sequence[str] | None = None,
        log_images: bool = False,
        log_online: bool = False,
        per_target: bool = False,
        joint: bool = False,
        ignore_nan: bool = False,
        group_key: int | str | None = None,
        max_growth: float | None = None,
        strata_key: int | str | None = None,
        weight_key: int | str | None = None,
    ) -> None:
        self._calibrating = CalibrationOptions(
            alpha=alpha,
            rho=resolve_rho(rho),
            divergence=resolve_divergence(divergence),
            delta=delta,
            score=resolve_optional_score(score),
            task=resolve_task(task),
            seed=seed,
            confidence=confidence,
            per_class=per_class,
            non_empty=non_empty,
            probabilities=probabilities,
            ignore_index=ignore_index,
            class_dim=class_dim,
            per_target=per_target,
            joint=joint,
            ignore_nan=ignore_nan,
            max_growth=max_growth,
        )
        self._options = CallbackOptions(
            preds_layer=preds_layer,
            embeddings_layer=embeddings_layer,
            target_key=target_key,
            covariates_key=covariates_key,
            group_key=group_key,
            calibration_loader=calibration_loader,
            shifted_loader=shifted_loader,
            max_samples=max_samples,
            store_on_cpu=store_on_cpu,
            prefix=prefix,
            log_adapted=log_adapted,
            panel_interval=panel_interval,
            class_names=class_names,
            log_images=log_images,
            log_online=log_online,
            strata_key=strata_key,
            weight_key=weight_key,
        )
        self._options.check_agrees_with(self._calibrating)
        self._calibrator = Calibrator(self._calibrating, self._options)
        self._epoch: EpochCollection | None = None
        self._predictions: list[PredictedSets] = []
        self._idle_weights: ModelWeights | None = None  # between runs, for `predictor` to check against
        self._keep_state = False

    @property
    def _state(self) -> CheckpointState:
        return self._calibrator.state

    @property
    def prefix(self) -> str:
        """The start of all logged keys."""
        return self._options.prefix

    @property
    def predictor(self) -> RobustPredictor:
        """The latest calibration. It raises if there is none, or if the model's weights have changed since."""
        weights = None if self._idle_weights is None else self._idle_weights.fingerprint_alone()
        return self._state.usable(weights)

    @property
    def evaluations(self) -> dict[str, Evaluation]:
        """The latest `Evaluation` of each stage, such as `"val"` and `"test"`."""
        stored = {} if self._state.evaluation is None else {"val": self._state.evaluation}
        return {**self._state.further_evaluations, **stored}

    @property
    def history(self) -> list[dict[str, float]]:
        """For each calibration during `fit`: `step`, `rho`, `threshold`, and the figures on the calibration loader."""
        return list(self._state.history)

    @property
    def predicted_sets(self) -> list[Tensor] | list[list[Tensor]]:
        """The sets of the last `trainer.predict`, arranged as its result is: by batch, within loaders if several."""
        sets = [predictions.sets for predictions in self._predictions]
        return sets[0] if len(sets) == 1 else sets

    @property
    @override
    def state_key(self) -> str:
        # Not the class's name, or a subclass would restore nothing.
        return f"RobustConformalCallback(prefix={self.prefix!r}, alpha={self._calibrating.alpha!r})"

    @override
    def state_dict(self) -> StoredState:
        return self._state.to_dict(self.prefix)

    @override
    def on_load_checkpoint(self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: StoredState) -> None:
        # `trainer.validate` is the fix for a stale checkpoint, so loading that checkpoint again must not undo it.
        stored = checkpoint["callbacks"].get(self.state_key)
        self._keep_state = False
        if stored is None and self._state.predictor is None:
            self._state.problem = other_alpha(checkpoint, self.prefix, self._calibrating.alpha) or self._state.problem
        if stored is None or self._state.predictor is None:
            return
        weights = fingerprint_of_checkpoint(checkpoint, stored)
        is_stale = not CheckpointState.from_dict(stored, self._calibrating).fits(weights)
        self._keep_state = is_stale and self._state.fits(weights)

    @override
    def load_state_dict(self, state_dict: StoredState) -> None:
        if self._keep_state:
            self._keep_state = False
            return
        self._calibrator.state = CheckpointState.from_dict(state_dict, self._calibrating)
        self._idle_weights = None
        predictor = self._state.predictor
        if predictor is not None and (names := differing_options(predictor.calibration, self._calibrating)):
            rank_zero_warn(
                f"The checkpoint's calibration differs from this callback in {', '.join(names)}. It stays in use "
                f"until the next validation, such as {RECALIBRATE}."
            )

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_epoch": None, "_idle_weights": None}

    @override
    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        prefixes = [other.prefix for other in trainer.callbacks if isinstance(other, RobustConformalCallback)]  # type: ignore[attr-defined]
        check_trainer(trainer, pl_module, prefixes, self._options, self._calibrating)
        StateKeepingIO.install(trainer.strategy, self)
        weights = ModelWeights(trainer, pl_module)
        if bypasses_checkpoint_io(trainer.strategy):
            StateKeepingSave.install(trainer.strategy, self, weights.fingerprint)
        self._idle_weights = None
        self._calibrator.start_run(weights)

    @override
    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._release()
        self._idle_weights = self._calibrator.end_run() or self._idle_weights

    @override
    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")

    def _release(self) -> None:
        if self._epoch is not None:
            self._epoch.close()
        self._epoch = None
        for predictions in self._predictions:
            predictions.close()

    @override
    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not trainer.enable_validation:
            rank_zero_warn(
                "RobustConformalCallback will not calibrate, because this run has no validation. Add a "
                f"`validation_step` and a validation loader, or run {RECALIBRATE} afterwards."
            )

    @override
    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._state.predictor is None:
            if trainer.enable_validation:
                rank_zero_warn(
                    f"`fit` has ended, and RobustConformalCallback has no calibration. {self._state.problem} Run "
                    f"{RECALIBRATE} before you test or predict."
                )
        elif not self._state.fits(self._calibrator.weights.fingerprint()):
            rank_zero_warn(
                "The final weights differ from those of the last validation, so the calibration is stale for them. "
                "Run `trainer.validate(model, datamodule=...)` before you test, predict or save them."
            )

    @override
    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._calibrator.conclude(trainer)

    @override
    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._epoch = self._calibrator.start_epoch(trainer, pl_module)

    @override
    def on_validation_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: object, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._epoch is not None:
            self._epoch.start_batch(dataloader_idx, batch)

    @override
    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._epoch is not None:
            self._calibrator.add_batch(trainer, pl_module, self._epoch, dataloader_idx, outputs, batch)

    @override
    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._epoch is not None:
            self._calibrator.end_epoch(trainer, pl_module, self._epoch)
        self._release()

    on_test_start = on_validation_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    @override
    def on_predict_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        calibration = self._state.usable(self._calibrator.weights.fingerprint_if_sharded()).calibration
        calibration.check_has_strata(self._options.strata_key)
        notices = self._calibrator.notices
        self._predictions = [
            PredictedSets(pl_module, loader, self._options, calibration, self._state.reading, notices)
            for loader in range(len(flat_loaders(trainer.predict_dataloaders)))
        ]

    @override
    def on_predict_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: object, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        weights = self._calibrator.weights
        if batch_idx == 0 and not weights.are_sharded:
            self._state.usable(weights.fingerprint())
        self._predictions[dataloader_idx].start_batch(batch)

    @override
    def on_predict_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        keep = trainer.predict_loop.return_predictions
        self._predictions[dataloader_idx].end_batch(
            self._state.usable(None), outputs, batch, f"{self.prefix}/sets", keep
        )

    @override
    def on_predict_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        for predictions in self._predictions:
            warning = predictions.warning_of_empty_sets(self._state.usable(None).calibration)
            if warning is not None:
                self._calibrator.notices.warn(f"RobustConformalCallback: {warning}")
