"""Scalars for `self.log`."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch

_LARGEST = torch.finfo(torch.float32).max

_WORST = {
    **dict.fromkeys(("coverage", "robust_coverage", "standard_coverage", "adapted_coverage"), 0.0),
    **dict.fromkeys(("worst_slab_coverage", "standard_worst_slab_coverage"), 0.0),
    **dict.fromkeys(("set_size", "standard_set_size", "adapted_set_size", "adapted_rho", "observed_shift"), _LARGEST),
    **dict.fromkeys(("empty_rate", "shift_exceeded"), 1.0),
}


def log(model: Any, prefix: str, values: Mapping[str, float], *, to_loggers: bool = True) -> None:
    for name, value in values.items():
        model.log(
            f"{prefix}/{name}",
            float(value),
            logger=None if to_loggers else False,
            # All ranks hold the same value, and a maximum, unlike a mean, returns it unrounded.
            reduce_fx="max",
            sync_dist=True,
            add_dataloader_idx=False,
            batch_size=1,
        )


def worst_values(stages: Iterable[str], *, calibration: bool) -> dict[str, float]:
    """What monitors see for an epoch without figures, and loggers never do.

    A missing key or NaN would stop `EarlyStopping`, and the last epoch's value could make this one the best.
    """
    values = {f"{stage}/{name}": value for stage in stages for name, value in _WORST.items()}
    return {**values, "rho": _LARGEST, "threshold": _LARGEST} if calibration else values
