"""Refuses, before any training, a Trainer that the callback cannot serve."""

import dis
import inspect

import lightning.pytorch as pl
import torch.distributed as dist
from lightning.pytorch.strategies import Strategy
from lightning.pytorch.utilities import rank_zero_warn

from lightning_robust_cp._distributed import Processes
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.callback._capture.errors import CaptureError
from lightning_robust_cp.callback._capture.record.layers import find_layer
from lightning_robust_cp.callback._options import CallbackOptions

_AFTERWARDS = "load it into the plain model, and run `trainer.validate` with the callback on one device or under 'ddp'"
_WEIGHTS_ON_DISK = (
    "the weights are offloaded to NVMe, where it cannot read them. Offload them to the CPU. Or train without the "
    "callback, convert the checkpoint with `lightning.pytorch.utilities.deepspeed."
    f"convert_zero_checkpoint_to_fp32_state_dict`, {_AFTERWARDS}"
)
_NO_PROCESS_GROUP = (
    "its processes do not talk through `torch.distributed`. Train without the callback, save a checkpoint, "
    f"{_AFTERWARDS}"
)


def inherits(instance: object, *names: str) -> bool:
    """`isinstance` by class name, to serve the `lightning` and `pytorch_lightning` namespaces alike."""
    return any(kind.__name__ in names for kind in type(instance).__mro__)


def processes_of(trainer: pl.Trainer) -> Processes:
    is_distributed = trainer.world_size > 1 and dist.is_initialized()
    return Processes(trainer.strategy.root_device if is_distributed else None)


def _offloads_weights_to_disk(strategy: Strategy) -> bool:
    zero = getattr(strategy, "config", {}).get("zero_optimization", {})
    return zero.get("stage") == 3 and (zero.get("offload_param") or {}).get("device") == "nvme"


def _why_refused(trainer: pl.Trainer) -> str | None:
    if inherits(trainer.strategy, "DeepSpeedStrategy") and _offloads_weights_to_disk(trainer.strategy):
        return _WEIGHTS_ON_DISK
    if inherits(trainer.strategy, "XLAFSDPStrategy") or (trainer.world_size > 1 and not dist.is_initialized()):
        return _NO_PROCESS_GROUP
    return None


def check_trainer(
    trainer: pl.Trainer,
    model: pl.LightningModule,
    prefixes: list[str],
    options: CallbackOptions,
    calibrating: CalibrationOptions,
) -> None:
    if len(set(prefixes)) < len(prefixes):
        raise ValueError(
            f"Several RobustConformalCallbacks would log under the same keys (prefixes {prefixes}). Give each its "
            "own `prefix`, such as `RobustConformalCallback(alpha=0.05, prefix='robust_cp_95')`."
        )
    if (reason := _why_refused(trainer)) is not None:
        raise ValueError(f"RobustConformalCallback does not support {type(trainer.strategy).__name__}: {reason}.")
    flag = "allow_zero_length_dataloader_with_multiple_devices"
    if trainer.world_size > 1 and any(
        getattr(holder, flag, False) for holder in (model, getattr(trainer, "datamodule", None))
    ):
        rank_zero_warn(
            f"`{flag}` is set. Lightning calls no hook on a rank whose loaders all have length 0, so the other ranks "
            "would wait for it in RobustConformalCallback. Give each rank a batch, or use a dataset without `__len__`."
        )
    if options.preds_layer is not None:
        find_layer(model, "preds_layer", options.preds_layer)
    if options.embeddings_layer is not None:
        try:
            find_layer(model, "embeddings_layer", options.embeddings_layer)
        except CaptureError as error:
            if calibrating.needs_embeddings:
                raise
            rank_zero_warn(f"{error} It goes on without embeddings, and so without worst slabs.")


def can_skip_batches(model: pl.LightningModule) -> bool:
    """Whether `validation_step` has a branch. One without, that did nothing in the sanity check, never will."""
    code = getattr(inspect.unwrap(model.validation_step), "__code__", None)
    return code is None or any("_IF_" in instruction.opname for instruction in dis.get_instructions(code))
