"""Refuses, before any training, a Trainer that the callback cannot serve."""

from typing import Any

import torch.distributed as dist

from lightning_robust_cp.callback._capture import find_layer
from lightning_robust_cp.callback._options import Options

_SHARDING = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAFSDPStrategy")


def check_trainer(trainer: Any, model: Any, prefixes: list[str], options: Options) -> None:
    if len(set(prefixes)) < len(prefixes):
        raise ValueError(
            f"Several RobustConformalCallbacks would log under the same keys (prefixes {prefixes}). Give each its "
            "own `prefix`, such as `RobustConformalCallback(alpha=0.05, prefix='robust_cp_95')`."
        )
    sharded = any(kind.__name__ in _SHARDING for kind in type(trainer.strategy).__mro__)
    if sharded or (trainer.world_size > 1 and not dist.is_initialized()):
        raise ValueError(
            f"RobustConformalCallback does not support {type(trainer.strategy).__name__}: it needs whole weights on "
            "each rank, and `torch.distributed`. Train without the callback, then calibrate the checkpoint with "
            "`trainer.validate` on one device or with strategy 'ddp'."
        )
    for option, name in (("preds_layer", options.preds_layer), ("embeddings_layer", options.embeddings_layer)):
        if name is not None:
            find_layer(model, option, name)
