"""One validation or test epoch: a collector for each loader, and the weights that their rows come from."""

from collections.abc import Callable
from contextlib import suppress

import lightning.pytorch as pl
from torch import nn

from lightning_robust_cp._checks import BadOutputs
from lightning_robust_cp._private_names import loader_mode
from lightning_robust_cp._tasks.several_targets import Joint
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.callback._capture.errors import CaptureError
from lightning_robust_cp.callback._capture.plan.step import Hints
from lightning_robust_cp.callback._capture.plan_cache import PlanCache
from lightning_robust_cp.callback._capture.reading import Reading
from lightning_robust_cp.callback._capture.record.layers import find_layer
from lightning_robust_cp.callback._capture.record.watcher import Watcher
from lightning_robust_cp.callback._capture.take.agreement import Agreement
from lightning_robust_cp.callback._capture.take.embeddings import Embeddings, Need
from lightning_robust_cp.callback._capture.take.examples import Examples
from lightning_robust_cp.callback._capture.validation import LoaderCapture
from lightning_robust_cp.callback._collection.collector import Collected, Collector
from lightning_robust_cp.callback._collection.loaders import Feed, flat_loaders
from lightning_robust_cp.callback._notices import HeldNotices, Notices
from lightning_robust_cp.callback._options import CallbackOptions
from lightning_robust_cp.callback._setup import processes_of
from lightning_robust_cp.scores._registry import describe_score


def _feeds(trainer: pl.Trainer) -> list[Feed]:
    """One for each `dataloader_idx`."""
    if trainer.testing:
        loaders = trainer.test_dataloaders
        counts = trainer.num_test_batches
    else:
        loaders = trainer.val_dataloaders
        counts = trainer.num_sanity_val_batches if trainer.sanity_checking else trainer.num_val_batches
    mode = loader_mode(trainer)
    if mode != "sequential":
        return [Feed(loaders, mode, min(counts))]
    return [Feed(loader, mode, count) for loader, count in zip(flat_loaders(loaders), counts, strict=True)]


def _hints(model: nn.Module, calibrating: CalibrationOptions, options: CallbackOptions) -> Hints:
    layer = None if options.preds_layer is None else find_layer(model, "preds_layer", options.preds_layer)
    score = calibrating.score
    is_for_intervals = score is not None and not calibrating.reading_task.has_classes
    takes_several_columns = score is not None and is_for_intervals and len(getattr(score, "columns", ())) != 1
    columns = describe_score(score)["name"] if score is not None and takes_several_columns else None
    task = None if calibrating.task is None else calibrating.task.cells
    return Hints(
        preds_layer=layer,
        target_key=options.target_key,
        task=task,
        class_dim=calibrating.class_dim,
        has_score=score is not None,
        columns=columns,
        ignore_index=calibrating.ignore_index,
        is_joint=isinstance(calibrating.task, Joint),
    )


class EpochCollection:
    """The collectors of one epoch.

    Args:
        essential: The loaders without which the epoch fails, and what each needs of embeddings. Any other loader is
            skipped if it cannot be read.
        further_need: What those others need of embeddings.
        calibration: How the calibration in use was read, if this epoch is held to one.
    """

    def __init__(
        self,
        trainer: pl.Trainer,
        model: pl.LightningModule,
        calibrating: CalibrationOptions,
        options: CallbackOptions,
        notices: Notices,
        essential: dict[int, Need],
        further_need: Need,
        calibration: Reading | None,
    ) -> None:
        self.processes = processes_of(trainer)
        self.fingerprint: dict[str, str] | None = None
        self.collectors: list[Collector] = []
        self.essential = set(essential)
        self.held_notices: dict[int, HeldNotices] = {}
        self._device = trainer.strategy.root_device
        hints = _hints(model, calibrating, options)
        embeddings_layer = None
        if options.embeddings_layer is not None:
            with suppress(CaptureError):  # `check_trainer` has dealt with a wrong name
                embeddings_layer = find_layer(model, "embeddings_layer", options.embeddings_layer)
        is_misnamed = options.embeddings_layer is not None and embeddings_layer is None
        keys = options.group_key, options.strata_key, options.weight_key
        pools = None if calibration is None else calibration.pools_embeddings
        opened = () if calibration is None else calibration.opened_heads
        for index, feed in enumerate(_feeds(trainer)):
            need = "if returned" if is_misnamed else essential.get(index, further_need)
            own_notices = notices if index in essential else self.held_notices.setdefault(index, HeldNotices())
            embeddings = Embeddings(need, embeddings_layer, options.covariates_key, own_notices, pools)
            needs_weights = calibration is None and index == options.calibration_loader
            capture = LoaderCapture(
                Watcher.shared(model, index, (hints.preds_layer, embeddings_layer), opened),
                hints,
                Examples(calibrating.task, calibrating.ignored, *keys, needs_weights, stratum_names={}),
                embeddings,
                PlanCache(Agreement(calibration, own_notices)),
            )
            self.collectors.append(Collector(capture, feed, self.processes, calibrating, options))

    def start_batch(self, loader: int, batch: object) -> None:
        if self.collectors[loader].error is None:
            self.collectors[loader].capture.start(batch)

    def end_batch(self, loader: int, work: Callable[[Collector], None], *, may_raise: bool) -> None:
        """An error waits for the end of the epoch if other ranks must hear of it, or if the run is to go on."""
        collector = self.collectors[loader]
        collector.capture.watcher.stop()
        if collector.error is None:
            try:
                work(collector)
            except Exception as error:
                if may_raise and self.processes.size == 1 and not isinstance(error, BadOutputs):
                    raise
                collector.error = error

    def collect(self, loader: int) -> Collected:
        return self.collectors[loader].finish(self._device)

    def close(self) -> None:
        for collector in self.collectors:
            collector.capture.watcher.stop()
        self.collectors.clear()
