"""What happens to an epoch's rows: calibration, evaluation, logging, and surviving a bad epoch."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from lightning_robust_cp._core.fingerprint import fingerprint, weights_of
from lightning_robust_cp._core.scorer import Scorer
from lightning_robust_cp._core.settings import Settings
from lightning_robust_cp._core.values import BadOutputs, TooFewRows
from lightning_robust_cp.calibration import calibrate_shard, check_shard
from lightning_robust_cp.callback import _logging
from lightning_robust_cp.callback._collector import Collected, Collector
from lightning_robust_cp.callback._epoch import Epoch
from lightning_robust_cp.callback._head import CaptureError
from lightning_robust_cp.callback._options import Options
from lightning_robust_cp.callback._panels import Panels, find_class_names, logged_step
from lightning_robust_cp.callback._state import State
from lightning_robust_cp.evaluation import Evaluation, evaluate_shard
from lightning_robust_cp.predictor import RobustPredictor


@dataclass
class Calibrator:
    settings: Settings
    options: Options
    state: State = field(default_factory=State)
    evaluations: dict[str, Evaluation] = field(default_factory=dict)  # of the stages that do not calibrate
    panels: Panels | None = None  # of the last epoch, until they are logged
    setup_works: bool = False
    said: set[str] = field(default_factory=set)

    def start_epoch(self, trainer: Any, model: Any) -> Epoch:
        if trainer.testing:
            record = self.state.usable(None)._record
            settled = replace(self.settings, task=record.scorer.task, class_dim=record.class_dim)
            # Embeddings serve only the worst-slab figures here, and must come from where they came before.
            from_step = "embeddings" in self.state.from_step or record.direction is None
            return Epoch(trainer, model, settled, self.options, "from_step" if from_step else "optional")
        epoch = Epoch(
            trainer, model, self.settings, self.options, "needed" if self.settings.needs_embeddings else "optional"
        )
        count = len(epoch.loaders)
        for option in ("calibration_loader", "shifted_loader"):
            if (index := getattr(self.options, option) or 0) >= count:
                raise ValueError(f"`{option}={index}` is out of range for {count} validation loaders. Count from 0.")
        if count > 1:
            self._say_once(
                f"calibrates on validation loader {self.options.calibration_loader}, and evaluates the others"
            )
        return epoch

    def add_batch(self, trainer: Any, model: Any, epoch: Epoch, loader: int, outputs: Any, batch: Any) -> None:
        def work(collector: Collector) -> None:
            # During a batch, because weight averaging swaps its weights back before the epoch ends.
            if epoch.fingerprint is None and not trainer.sanity_checking:
                if trainer.testing:
                    self.state.usable(weights_of(model))
                    epoch.fingerprint = self.state.fingerprint
                else:
                    epoch.fingerprint = fingerprint(weights_of(model))
            collector.add(outputs, batch)
            if trainer.testing and "preds" in self.state.from_step and "preds" not in collector.capture.from_step:
                raise CaptureError.asking(
                    "was calibrated on what `validation_step` returned, and needs the same from `test_step`"
                )
            self._say_once(f"takes {collector.capture.describe()}")

        epoch.end_batch(loader, work, may_raise=not self._survives(trainer))

    def end_epoch(self, trainer: Any, model: Any, epoch: Epoch) -> None:
        loaders = range(len(epoch.loaders))
        if trainer.sanity_checking:
            self._check_setup(epoch)
        elif trainer.testing:
            self._report(trainer, model, epoch, {loader: f"test_{loader}" if loader else "test" for loader in loaders})
        else:
            stages = {
                loader: "val" if loader == self.options.calibration_loader else f"val_{loader}" for loader in loaders
            }
            self._validate(trainer, model, epoch, stages)
        if trainer.state.fn != "fit" or len(self.state.history) % (self.options.panel_interval or 1) == 0:
            self.log_panels(trainer)

    def log_panels(self, trainer: Any) -> None:
        panels, self.panels = self.panels, None
        if panels is not None:
            panels.log(trainer, self.options.prefix)

    def _say_once(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            rank_zero_info(f"RobustConformalCallback ({self.options.prefix}) {message}.")

    def _survives(self, trainer: Any, error: Exception | None = None) -> bool:
        """Whether `error` spoils only this epoch. Once the set-up has been seen to work, nothing stops training."""
        in_fit = trainer.state.fn == "fit" and not trainer.sanity_checking
        return in_fit and (self.setup_works or isinstance(error, BadOutputs | TooFewRows))

    def _collect(self, epoch: Epoch, loader: int) -> Collected:
        data = epoch.collect(loader)
        if data.seen > data.shard.total:
            self._say_once(f"keeps a uniform subsample of {data.shard.total} of {data.seen} rows (`max_samples`)")
        return data

    def _settings_for(self, data: Collected) -> Settings:
        """One column within [0, 1] may be logits or probabilities, but the layer that made it is known."""
        if self.settings.probabilities is None and data.rows.preds.shape[1] == 1:
            return replace(self.settings, probabilities=data.probabilities)
        return self.settings

    def _check_setup(self, epoch: Epoch) -> None:
        for loader in range(len(epoch.loaders)):
            with suppress(BadOutputs, TooFewRows):
                data = epoch.collect(loader)
                self._check_class_names(check_shard(data.rows, data.shard, self._settings_for(data)))
        self.setup_works = True

    def _check_class_names(self, scorer: Scorer) -> None:
        names = self.options.class_names
        if names is not None and scorer.task == "classification" and len(names) != scorer.num_classes:
            raise ValueError(f"`class_names` has {len(names)} names, but the model has {scorer.num_classes} classes.")

    def _validate(self, trainer: Any, model: Any, epoch: Epoch, stages: dict[int, str]) -> None:
        self.evaluations, self.panels, prefix = {}, None, self.options.prefix
        try:
            self.state = self._calibrate(trainer, epoch)
        except Exception as error:
            self.state = State(problem=f"The last validation epoch failed: {error}", history=self.state.history)
            if not self._survives(trainer, error):
                raise
            rank_zero_warn(
                f"RobustConformalCallback has no calibration for epoch {trainer.current_epoch}, and training "
                f"goes on. {error}"
            )
            _logging.show_worst_to_monitors(trainer, prefix, stages.values(), calibration=True)
            _logging.log(model, prefix, {"calibrated": 0.0})
        else:
            self.setup_works = True
            _logging.log(model, prefix, {"calibrated": 1.0})
            self._report(trainer, model, epoch, stages)

    def _calibrate(self, trainer: Any, epoch: Epoch) -> State:
        options, in_fit = self.options, trainer.state.fn == "fit"
        data = self._collect(epoch, options.calibration_loader)
        shifted = None if options.shifted_loader is None else self._collect(epoch, options.shifted_loader)
        record = calibrate_shard(
            data.rows, data.shard, self._settings_for(data), shifted and (shifted.rows, shifted.shard)
        )
        if (message := record.why_infinite()) is not None:
            if record.threshold == torch.inf and in_fit and not trainer.fast_dev_run:
                raise TooFewRows(message)
            rank_zero_warn(message)
        self._check_class_names(record.scorer)
        evaluation = evaluate_shard(record, data.rows, data.shard, data.examples, in_sample=True)
        history, step = self.state.history, logged_step(trainer)
        if in_fit:
            figures = {"step": step, "rho": record.rho, "threshold": record.threshold, **evaluation.metrics}
            history = [*(past for past in history if past["step"] < step), figures]
        loader = epoch.loaders[options.calibration_loader]
        return State(
            predictor=RobustPredictor(record),
            problem="",
            fingerprint=epoch.shared_fingerprint(),
            evaluation=evaluation,
            from_step=data.from_step,
            class_names=options.class_names or find_class_names(trainer, loader, record.scorer.num_classes),
            history=history,
        )

    def _report(self, trainer: Any, model: Any, epoch: Epoch, stages: dict[int, str]) -> None:
        record, options, found = self.state.usable(None)._record, self.options, {}
        for loader, stage in stages.items():
            if stage == "val" and self.state.evaluation is not None:
                found[stage] = self.state.evaluation
                continue
            try:
                data = self._collect(epoch, loader)
                found[stage] = self.evaluations[stage] = evaluate_shard(
                    record, data.rows, data.shard, data.examples, adapt=options.log_adapted
                )
            except Exception as error:
                if not self._survives(trainer, error):
                    raise
                rank_zero_warn(
                    f"RobustConformalCallback has no figures for {stage} in epoch {trainer.current_epoch}. {error}"
                )
                _logging.show_worst_to_monitors(trainer, options.prefix, [stage], calibration=False)
        _logging.log(model, options.prefix, {"rho": record.rho, "threshold": record.threshold})
        for stage, evaluation in found.items():
            _logging.log(model, f"{options.prefix}/{stage}", evaluation.metrics)
        if options.panel_interval is not None:
            image_loaders = {stage: epoch.loaders[loader] for loader, stage in stages.items() if options.log_images}
            self.panels = Panels(
                record, found, self.state.history, self.state.class_names, image_loaders, logged_step(trainer)
            )
