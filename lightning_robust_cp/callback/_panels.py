"""Sends figures and tables to a Trainer's loggers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count
from typing import Any
from weakref import WeakKeyDictionary

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.seed import isolate_rng

from lightning_robust_cp import _paths
from lightning_robust_cp.callback._datasets import images_at
from lightning_robust_cp.callback._setup import inherits
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.reporting import _media, _tables, _wandb

_SENT: WeakKeyDictionary[Logger, set[tuple[str, int]]] = WeakKeyDictionary()  # the keys and steps of each TensorBoard


def log_settings(trainer: pl.Trainer, prefix: str, calibration: Calibration) -> None:
    """Put the calibration's settings into the config of each W&B run."""
    loggers: list[Any] = [logger for logger in trainer.loggers if inherits(logger, "WandbLogger")]
    for logger in loggers if trainer.is_global_zero else []:
        try:
            with _leaving_no_trace():
                logger.experiment.config.update({prefix: _tables.settings(calibration)}, allow_val_change=True)
        except Exception as error:
            rank_zero_warn(f"RobustConformalCallback could not log its settings to W&B, and goes on. {error}")


def _leaving_no_trace() -> AbstractContextManager[None]:
    """Datasets and loggers may draw random numbers, and training must not notice."""
    return isolate_rng(include_cuda=torch.cuda.is_initialized())


def _first_free(name: str, is_taken: Callable[[str], bool]) -> str:
    """`name`, or else `name_2`, `name_3` and so on. Two tests of one model are logged at the same step."""
    candidates = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(candidate for candidate in candidates if not is_taken(candidate))


@dataclass(frozen=True)
class EpochPanels:
    """What one epoch has to show. `image_loaders` holds the stages whose images the user opted in to."""

    evaluations: Mapping[str, Evaluation]
    history: list[dict[str, float]]
    class_names: Sequence[str] | None
    image_loaders: Mapping[str, object]
    step: int

    def log(self, trainer: pl.Trainer, prefix: str) -> None:
        """Never raises: a picture is not worth a training run."""
        if not trainer.is_global_zero:
            return
        loggers = [logger for logger in trainer.loggers if not inherits(logger, "DummyLogger")]
        for logger in loggers:
            try:
                with _leaving_no_trace():
                    for stage in self.evaluations:
                        self._send(trainer, logger, prefix, stage)
            except Exception as error:
                rank_zero_warn(
                    f"RobustConformalCallback could not log its panels to {type(logger).__name__}, and goes on "
                    f"without them (`panel_interval=None` turns them off). {type(error).__name__}: {error}"
                )

    @cached_property
    def _pictures(self) -> dict[str, dict[str, bytes]]:
        return {
            stage: _media.pictures(evaluation, self.history if stage == "val" else [], self.class_names)
            for stage, evaluation in self.evaluations.items()
        }

    def _send(self, trainer: pl.Trainer, logger: Any, prefix: str, stage: str) -> None:
        key = f"{prefix}/{stage}/panels"
        evaluation = self.evaluations[stage]
        table = _tables.hardest_examples(evaluation, self.class_names)
        if inherits(logger, "WandbLogger"):
            images = None
            if table is not None and stage in self.image_loaders:
                images = images_at(self.image_loaders[stage], evaluation.tables["hardest"]["index"])
            media = _wandb.media(key, self._pictures[stage], table, images, str(logger.experiment.id))
            logger.log_metrics(media, step=self.step)
        elif inherits(logger, "TensorBoardLogger"):
            sent = _SENT.setdefault(logger, set())
            key = _first_free(key, lambda name: (name, self.step) in sent)
            sent.add((key, self.step))
            _media.to_tensorboard(logger.experiment, key, self._pictures[stage], table, self.step)
        else:
            folder = _paths.join(_run_folder(trainer, logger), key, f"step_{self.step}")
            _media.to_folder(_first_free(folder, _paths.exists), self._pictures[stage], table)


def _run_folder(trainer: pl.Trainer, logger: Logger) -> str:
    if logger.log_dir is not None:
        return str(logger.log_dir)
    names = [str(name) for name in (logger.name, logger.version) if name]
    return _paths.join(logger.save_dir or trainer.default_root_dir, *names)
