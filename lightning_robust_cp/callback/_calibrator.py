"""What happens to an epoch's rows: calibration, evaluation, logging, and surviving a bad epoch."""

from contextlib import suppress
from dataclasses import replace

import lightning.pytorch as pl
import torch
from lightning.pytorch.utilities import rank_zero_warn

from lightning_robust_cp._checks import BadOutputs, TooFewRows
from lightning_robust_cp._math.devices import LACKS_OF_A_DEVICE
from lightning_robust_cp._private_names import logged_step
from lightning_robust_cp._tasks import CLASSIFICATION
from lightning_robust_cp._tasks.base import Scorer
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.calibration._fit import Fitted, check_setup, fit
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.calibration._uneven import uneven_coverage
from lightning_robust_cp.callback import _logging
from lightning_robust_cp.callback._capture.errors import advise
from lightning_robust_cp.callback._capture.reading import Reading
from lightning_robust_cp.callback._capture.take.embeddings import Need, predictions_as_covariates
from lightning_robust_cp.callback._checkpointing import CheckpointState
from lightning_robust_cp.callback._collection.collector import Collected, Collector, NothingRead
from lightning_robust_cp.callback._collection.epoch import EpochCollection
from lightning_robust_cp.callback._datasets import find_class_names, with_file_names
from lightning_robust_cp.callback._fallbacks import Fallbacks
from lightning_robust_cp.callback._notices import NO_WEIGHTS, Notices
from lightning_robust_cp.callback._options import CallbackOptions
from lightning_robust_cp.callback._panels import EpochPanels, log_settings
from lightning_robust_cp.callback._setup import can_skip_batches
from lightning_robust_cp.callback._weights import ModelWeights, agreed_fingerprint
from lightning_robust_cp.evaluation._evaluate import Evaluation, evaluate_scored, score_new_rows
from lightning_robust_cp.predictor import RobustPredictor
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._infinite import why_infinite, why_unsteady
from lightning_robust_cp.scores._registry import resolve_score
from lightning_robust_cp.shift._estimator import DirectionalEstimator

_NEED_AFTER: dict[str | None, Need] = {"step": "if returned", "layer": "optional", "batch": "optional"}


def _with_embeddings_as_in(calibration: Reading, data: Collected) -> LabelledOutputs:
    """A direction fits only embeddings from the source that it was fitted on."""
    if calibration.embeddings == "predictions":
        if data.outputs.condensed_by is not None:
            return data.outputs._replace(embeddings=data.covariates)
        return data.outputs._replace(embeddings=predictions_as_covariates(data.outputs.preds))
    return data.outputs


class Calibrator:
    """The work behind the callback's validation and test hooks.

    Attributes:
        state: What checkpoints carry.
    """

    _uneven: str | None = None  # what there is to say of the last calibration's worst classes or targets

    def __init__(self, calibrating: CalibrationOptions, options: CallbackOptions) -> None:
        self.calibrating = calibrating
        self.options = options
        self.notices = Notices(options.prefix)
        self.state = CheckpointState()
        self._fallbacks = Fallbacks(calibrating, self.notices)
        self._panels: EpochPanels | None = None  # of the last epoch, until they are logged
        self._weights: ModelWeights | None = None
        self._setup_works = False

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_weights": None}

    @property
    def weights(self) -> ModelWeights:
        """Those of the model that is running."""
        assert self._weights is not None
        return self._weights

    def start_run(self, weights: ModelWeights) -> None:
        self._weights = weights
        self._setup_works = False
        self.notices.start_run()

    def end_run(self) -> ModelWeights | None:
        """Let go of the run's model, and hand it back."""
        weights = self._weights
        self._weights = None
        self._panels = None
        self._uneven = None
        return weights

    def start_epoch(self, trainer: pl.Trainer, model: pl.LightningModule) -> EpochCollection:
        options = self.options
        if trainer.testing:
            calibration = self.state.usable(self.weights.fingerprint_if_sharded()).calibration
            reading = self.state.reading
            settled = replace(
                self.calibrating,
                task=calibration.task,
                score=calibration.scorer.score,
                class_dim=calibration.class_dim,
                per_class=calibration.options.per_class,
                per_target=calibration.options.per_target,
                joint=calibration.options.joint,
            )
            if (calibration.grouping is None) != (options.group_key is None):
                self.notices.warn(
                    "RobustConformalCallback has another `group_key` than the calibration, so its figures do not "
                    "measure what that promises. Use the same, or validate again."
                )
            calibration.check_has_strata(options.strata_key)
            need = _NEED_AFTER.get(reading.embeddings, "unwanted")
            return EpochCollection(trainer, model, settled, options, self.notices, {0: need}, need, reading)

        essential: dict[int, Need] = {} if options.shifted_loader is None else {options.shifted_loader: "optional"}
        essential[options.calibration_loader] = "needed" if self.calibrating.needs_embeddings else "optional"
        epoch = EpochCollection(trainer, model, self.calibrating, options, self.notices, essential, "optional", None)
        count = len(epoch.collectors)
        for name, index in (
            ("calibration_loader", options.calibration_loader),
            ("shifted_loader", options.shifted_loader),
        ):
            if index is not None and index >= count:
                raise ValueError(f"`{name}={index}` is out of range for {count} validation loaders. Count from 0.")
        if count > 1:
            self.notices.inform(
                f"calibrates on validation loader {options.calibration_loader}, and evaluates the others"
            )
        return epoch

    def add_batch(
        self,
        trainer: pl.Trainer,
        model: pl.LightningModule,
        epoch: EpochCollection,
        loader: int,
        outputs: object,
        batch: object,
    ) -> None:
        def work(collector: Collector) -> None:
            # During a batch, because weight averaging swaps its weights back before the epoch ends.
            if epoch.fingerprint is None and not trainer.sanity_checking and not self.weights.are_sharded:
                epoch.fingerprint = self.weights.fingerprint()
                if trainer.testing:
                    self.state.usable(epoch.fingerprint)
            collector.add(outputs, batch)

        epoch.end_batch(loader, work, may_raise=loader in epoch.essential and not self._survives(trainer))

    def end_epoch(self, trainer: pl.Trainer, model: pl.LightningModule, epoch: EpochCollection) -> None:
        loaders = range(len(epoch.collectors))
        if trainer.sanity_checking:
            self._check_setup(trainer, model, epoch)
        elif trainer.testing:
            self._report(trainer, model, epoch, {loader: f"test_{loader}" if loader else "test" for loader in loaders})
        else:
            if self.weights.are_sharded:
                epoch.fingerprint = self.weights.fingerprint()
            stages = {loader: f"val_{loader}" for loader in loaders}
            stages[self.options.calibration_loader] = "val"
            self._validate(trainer, model, epoch, stages)
        if trainer.state.fn != "fit":
            self.conclude(trainer)
        elif len(self.state.history) % (self.options.panel_interval or 1) == 0:
            self._log_panels(trainer)

    def conclude(self, trainer: pl.Trainer) -> None:
        """Report on a run's last epoch. Uneven coverage in an earlier one says little about the trained model."""
        self._log_panels(trainer)
        if self._uneven is not None:
            self.notices.warn(f"RobustConformalCallback: {self._uneven}")

    def _log_panels(self, trainer: pl.Trainer) -> None:
        if self._panels is not None:
            self._panels.log(trainer, self.options.prefix)
        self._panels = None

    def _survives(self, trainer: pl.Trainer, error: Exception | None = None) -> bool:
        """Whether `error` spoils only this epoch. Once the set-up has been seen to work, nothing stops training."""
        in_fit = trainer.state.fn == "fit" and not trainer.sanity_checking
        return in_fit and (self._setup_works or isinstance(error, BadOutputs | TooFewRows))

    def _collect(self, epoch: EpochCollection, loader: int) -> Collected:
        data = epoch.collect(loader)
        if data.seen > data.shard.total:
            self.notices.inform(f"keeps a uniform subsample of {data.shard.total} of {data.seen} rows (`max_samples`)")
        if data.outputs.condensed_by is not None:
            self.notices.inform("has too many logits to keep, so it scores each batch and estimates large sets' sizes")
        if data.reading.skips_rows and data.task == CLASSIFICATION:
            labels = epoch.processes.concat(data.outputs.target.unique())
            if len(labels.unique()) == 1:
                cause = "counts only one class. If the step picks its rows by their label, the figures are wrong"
                self.notices.warn(advise(cause))
        return data

    def _options_for(self, data: Collected) -> CalibrationOptions:
        """The step tells the task, perhaps the score, and whether one column holds logits or probabilities."""
        calibrating = replace(self.calibrating, task=self.calibrating.task or data.task)
        if calibrating.score is None and data.reading.score is not None:
            return replace(calibrating, score=resolve_score(data.reading.score))
        if (
            calibrating.reading_task.has_classes
            and calibrating.probabilities is None
            and (data.outputs.preds.shape[1] == 1 or data.outputs.target.ndim > 1)
        ):
            return replace(calibrating, probabilities=data.reading.probabilities)
        return calibrating

    def _with_covariates(self, data: Collected) -> Collected:
        """Where embeddings could not follow the predictions, the predictions stand in for them."""
        if data.outputs.embeddings is not None or not (
            self.calibrating.needs_embeddings or data.reading.source == "loss"
        ):
            return data
        self.notices.inform(
            "cannot follow embeddings to these predictions, so the predictions serve as covariates. Pass them "
            "wherever the predictor asks for `embeddings`"
        )
        reading = replace(data.reading, embeddings="predictions")
        return data._replace(outputs=_with_embeddings_as_in(reading, data), reading=reading)

    def _check_setup(self, trainer: pl.Trainer, model: pl.LightningModule, epoch: EpochCollection) -> None:
        checked = {}
        for loader in sorted(epoch.essential):
            try:
                with suppress(BadOutputs, TooFewRows):
                    checked[loader] = self._check_loader(epoch, loader)
            except NothingRead as error:
                if error.may_be_skipping or can_skip_batches(model):
                    return  # the first epoch will tell
                raise
        if len(checked) == len(epoch.essential):
            self._rehearse([checked[loader] for loader in self._calibrating_loaders()])
        self._setup_works = True

    def _check_loader(self, epoch: EpochCollection, loader: int) -> Collected:
        epoch.collectors[loader].rehearse_subsampling()
        data = self._with_covariates(epoch.collect(loader))
        calibrating = self._options_for(data)
        scorer = self._fallbacks.on_any_device(
            lambda part: self._fallbacks.on_calibration_rows(
                lambda rows: check_setup(rows, part.shard, calibrating), part
            ),
            data,
        )
        self._check_class_names(scorer)
        return data

    def _rehearse(self, parts: list[Collected]) -> None:
        """Calibrate on the rows of the sanity check, so that what cannot work here fails before any training."""
        try:
            with suppress(BadOutputs, TooFewRows):
                self._fallbacks.on_any_device(self._fit_and_evaluate, *parts)
        except Exception as error:
            if isinstance(error, LACKS_OF_A_DEVICE) or isinstance(self.calibrating.rho, DirectionalEstimator):
                raise
            # A user's own estimator may well need more rows.
            self.notices.warn(f"RobustConformalCallback could not calibrate on the sanity check's few rows. {error}")

    def _check_class_names(self, scorer: Scorer) -> None:
        names = self.options.class_names
        if names is not None and scorer.task.has_classes and len(names) != scorer.num_classes:
            raise ValueError(f"`class_names` has {len(names)} names, but the model has {scorer.num_classes} classes.")

    def _validate(
        self, trainer: pl.Trainer, model: pl.LightningModule, epoch: EpochCollection, stages: dict[int, str]
    ) -> None:
        prefix = self.options.prefix
        self._panels = None
        self._uneven = None
        try:
            self.state = self._calibrate(trainer, epoch)
        except Exception as error:
            self.state = CheckpointState(
                problem=f"The last validation epoch failed: {error}", history=self.state.history
            )
            if not self._survives(trainer, error):
                raise
            rank_zero_warn(
                f"RobustConformalCallback has no calibration for epoch {trainer.current_epoch}, and training "
                f"goes on. {error}"
            )
            _logging.show_worst_to_monitors(trainer, prefix, stages.values(), calibration=True)
            _logging.log(model, prefix, {"calibrated": 0.0})
        else:
            self._setup_works = True
            _logging.log(model, prefix, {"calibrated": 1.0})
            self._report(trainer, model, epoch, stages)

    def _calibrating_loaders(self) -> list[int]:
        """The loader that calibrates, then that of the second sample, if there is one."""
        loaders = (self.options.calibration_loader, self.options.shifted_loader)
        return [loader for loader in loaders if loader is not None]

    def _fit_and_evaluate(self, data: Collected, second: Collected | None = None) -> tuple[Fitted, Evaluation]:
        calibrating = self._options_for(data)
        shifted = None if second is None else (second.outputs._replace(embeddings=None), second.shard)
        fitted = self._fallbacks.on_calibration_rows(
            lambda rows: fit(rows, data.shard, calibrating, shifted, data.grouping, will_be_evaluated=True),
            data,
        )
        return fitted, evaluate_scored(fitted.calibration, fitted.scored, data.examples, in_sample=True)

    def _calibrate(self, trainer: pl.Trainer, epoch: EpochCollection) -> CheckpointState:
        options = self.options
        in_fit = trainer.state.fn == "fit"
        data = self._with_covariates(self._collect(epoch, options.calibration_loader))
        parts = [data]
        if options.shifted_loader is not None:
            parts.append(self._collect(epoch, options.shifted_loader))
            self._compare_loaders(parts[1].reading, data.reading, options.shifted_loader)

        (calibration, scored, asked_rho), evaluation = self._fallbacks.on_any_device(self._fit_and_evaluate, *parts)
        if calibration.rho < asked_rho:
            cap = f"max_growth={self.calibrating.max_growth:g}"
            self.notices.inform(f"lowers rho from {asked_rho:.3g} to {calibration.rho:.3g} to keep `{cap}`", topic=cap)
        if (message := why_infinite(calibration)) is not None:
            is_useless = calibration.threshold == torch.inf and calibration.weights is None
            if is_useless and in_fit and not getattr(trainer, "fast_dev_run", False):
                raise TooFewRows(message)
            rank_zero_warn(message)
        if (message := why_unsteady(calibration)) is not None:
            self.notices.warn(f"RobustConformalCallback: {message}", topic="weights")
        self._check_class_names(calibration.scorer)
        loader = epoch.collectors[options.calibration_loader].loader
        class_names = options.class_names or find_class_names(trainer, loader, calibration.scorer.num_classes)
        self._uneven = uneven_coverage(calibration, scored, class_names)
        has_direction = calibration.direction is not None

        history = self.state.history
        if in_fit:
            step = logged_step(trainer)
            figures = {"step": step, "rho": calibration.rho, "threshold": calibration.threshold, **evaluation.metrics}
            history = [*(past for past in history if past["step"] < step), figures]
        reading = replace(
            data.reading,
            embeddings=data.reading.embeddings if has_direction else None,
            probabilities=calibration.scorer.probabilities if calibration.task.has_classes else None,
        )
        return CheckpointState(
            predictor=RobustPredictor(calibration),
            problem="",
            fingerprint=agreed_fingerprint(epoch.processes, epoch.fingerprint),
            evaluation=with_file_names(evaluation, loader),
            reading=reading,
            class_names=class_names,
            history=history,
        )

    def _compare_loaders(self, reading: Reading, calibration: Reading, loader: int) -> None:
        """Test loaders are held to the calibration as they are read. Validation loaders are read beside it."""
        difference = reading.difference_from(calibration)
        if difference is not None:
            self.notices.warn(
                f"RobustConformalCallback reads validation loader {loader} differently from the one that calibrates: "
                f"{difference}. Its figures may be wrong."
            )

    def _evaluate(
        self, trainer: pl.Trainer, epoch: EpochCollection, loader: int, calibration: Calibration
    ) -> Evaluation:
        def work(data: Collected) -> Evaluation:
            data = data._replace(outputs=_with_embeddings_as_in(self.state.reading, data))
            scored = self._fallbacks.despite_embeddings(
                lambda rows: score_new_rows(calibration, rows, data.shard), data
            )
            online = self.options.log_online and trainer.testing
            return evaluate_scored(calibration, scored, data.examples, adapt=self.options.log_adapted, online=online)

        data = self._collect(epoch, loader)
        if calibration.weights is not None and data.outputs.weights is None:
            self.notices.warn(NO_WEIGHTS)
        evaluation = self._fallbacks.on_any_device(work, data)
        if not trainer.testing:
            self._compare_loaders(data.reading, self.state.reading, loader)
        return with_file_names(evaluation, epoch.collectors[loader].loader)

    def _report(
        self, trainer: pl.Trainer, model: pl.LightningModule, epoch: EpochCollection, stages: dict[int, str]
    ) -> None:
        calibration = self.state.usable(None).calibration
        options = self.options
        found: dict[str, Evaluation] = {}
        for loader, stage in stages.items():
            if stage == "val" and self.state.evaluation is not None:
                found[stage] = self.state.evaluation
                continue
            try:
                found[stage] = self._evaluate(trainer, epoch, loader, calibration)
            except Exception as error:
                if loader in epoch.essential and not self._survives(trainer, error):
                    raise
                self.state.further_evaluations.pop(stage, None)
                message = f"RobustConformalCallback skips loader {loader}, and has no figures for {stage}. {error}"
                self.notices.warn(message, topic=stage)
                _logging.show_worst_to_monitors(trainer, options.prefix, [stage], calibration=False)
            else:
                self.state.further_evaluations[stage] = found[stage]
                if loader in epoch.held_notices:
                    epoch.held_notices[loader].pass_on(self.notices)

        _logging.log(model, options.prefix, {"rho": calibration.rho, "threshold": calibration.threshold})
        for stage, evaluation in found.items():
            _logging.log(model, f"{options.prefix}/{stage}", evaluation.metrics)
        log_settings(trainer, options.prefix, calibration)
        if options.panel_interval is not None:
            shown = stages if options.log_images else {}
            image_loaders = {stage: epoch.collectors[loader].loader for loader, stage in shown.items()}
            state = self.state
            self._panels = EpochPanels(found, state.history, state.class_names, image_loaders, logged_step(trainer))
