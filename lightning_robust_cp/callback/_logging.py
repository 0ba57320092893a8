"""Scalars for `self.log`."""

from collections.abc import Iterable, Mapping

import lightning.pytorch as pl
import torch

_LARGEST = torch.finfo(torch.float32).max

_WORST = {
    **dict.fromkeys(("coverage", "robust_coverage", "standard_coverage", "adapted_coverage"), 0.0),
    **dict.fromkeys(("worst_slab_coverage", "standard_worst_slab_coverage", "worst_class_coverage"), 0.0),
    **dict.fromkeys(("worst_stratum_coverage", "weighted_coverage"), 0.0),
    **dict.fromkeys(("set_size", "standard_set_size", "adapted_set_size", "adapted_rho", "observed_shift"), _LARGEST),
    **dict.fromkeys(("empty_rate", "shift_exceeded", "unfamiliar"), 1.0),
}


def log(model: pl.LightningModule, prefix: str, values: Mapping[str, float]) -> None:
    for name, value in values.items():
        # All ranks hold the same value, and a maximum, unlike a mean, returns it unrounded.
        model.log(
            f"{prefix}/{name}", float(value), reduce_fx="max", sync_dist=True, add_dataloader_idx=False, batch_size=1
        )


def show_worst_to_monitors(trainer: pl.Trainer, prefix: str, stages: Iterable[str], *, calibration: bool) -> None:
    """Stand in for the figures of an epoch that has none. Loggers never see these values.

    A missing key or NaN would stop `EarlyStopping`, and the last epoch's value could make this one the best.
    """
    worst = {f"{stage}/{name}": value for stage in stages for name, value in _WORST.items()}
    if calibration:
        worst.update(rho=_LARGEST, threshold=_LARGEST)
    watchers = (*getattr(trainer, "callbacks", ()), *trainer.lr_scheduler_configs)
    monitors = [getattr(watcher, "monitor", None) for watcher in watchers]
    for name, value in worst.items():
        if (key := f"{prefix}/{name}") in trainer.callback_metrics or key in monitors:
            trainer.callback_metrics[key] = torch.tensor(
                value, dtype=torch.float32, device=trainer.strategy.root_device
            )
