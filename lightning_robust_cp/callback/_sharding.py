"""How each strategy spreads a model's weights over the ranks, and how to see them whole."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import lightning.pytorch as pl
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn

from lightning_robust_cp._distributed import Processes
from lightning_robust_cp.callback._setup import inherits, processes_of
from lightning_robust_cp.predictor._fingerprint import statistics_of, weights_of

NamedTensors = Iterator[tuple[str, Tensor]]


class Sharding(ABC):
    @abstractmethod
    def own_shards(self) -> dict[str, Tensor]:
        """What this rank holds of the weights. It needs no other rank."""

    @abstractmethod
    def whole_weights(self) -> NamedTensors:
        """Those of the plain model, each valid only until the next. Every rank must ask, between two steps."""


class DistributedTensors(Sharding):
    """FSDP2 and tensor parallelism, whose weights are tensors that can gather themselves."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model

    def _weights(self) -> dict[str, Tensor]:
        # FSDP2 leaves some weights gathered, and perhaps rounded, after a forward pass. `state_dict` does this too.
        for module in self._model.modules():
            if hasattr(type(module), "reshard"):
                module.reshard()  # type: ignore[operator]
        return weights_of(self._model)

    def own_shards(self) -> dict[str, Tensor]:
        return {name: part.to_local() if hasattr(part, "to_local") else part for name, part in self._weights().items()}

    def whole_weights(self) -> NamedTensors:
        return iter(self._weights().items())  # `fingerprint` gathers them


def _is_fsdp_unit(module: nn.Module) -> bool:
    return inherits(module, "FullyShardedDataParallel")


def _own_parameters(module: nn.Module, prefix: str) -> NamedTensors:
    """Those that no FSDP unit within `module` manages."""
    yield from module.named_parameters(prefix, recurse=False)
    for name, child in module.named_children():
        if not _is_fsdp_unit(child):
            yield from _own_parameters(child, f"{prefix}.{name}" if prefix else name)


class FlatParameters(Sharding):
    """`FSDPStrategy`, in which each wrapped module, or unit, keeps a slice of one flat tensor of its weights."""

    def __init__(self, model: nn.Module, strategy: Strategy) -> None:
        self._model = model
        self._strategy = strategy

    def own_shards(self) -> dict[str, Tensor]:
        return weights_of(self._model)

    def whole_weights(self) -> NamedTensors:
        root = self._strategy.model
        assert root is not None
        if not _is_fsdp_unit(root):  # the user has wrapped the parts
            yield from _own_parameters(root, "")
        # The outermost unit comes first. If another were gathered before it, that would take itself for the root.
        for name, unit in root.named_modules():
            if _is_fsdp_unit(unit):
                with unit.summon_full_params(unit, recurse=False, writeback=False):
                    yield from _own_parameters(unit, name)
        yield from statistics_of(self._model).items()


class ZeroPartitions(Sharding):
    """DeepSpeed's ZeRO stage 3, in which each weight keeps a padded slice of itself in `ds_tensor`."""

    def __init__(self, model: nn.Module, processes: Processes) -> None:
        self._model = model
        self._processes = processes

    def own_shards(self) -> dict[str, Tensor]:
        return {name: getattr(weight, "ds_tensor", weight) for name, weight in weights_of(self._model).items()}

    def whole_weights(self) -> NamedTensors:
        # DeepSpeed's own gathering would upset its record of which weights it has fetched ahead.
        for name, weight in weights_of(self._model).items():
            if hasattr(weight, "ds_tensor") and hasattr(weight, "ds_numel"):
                yield name, self._processes.concat(weight.ds_tensor)[: weight.ds_numel]
            else:
                yield name, weight


def sharding_of(trainer: pl.Trainer, model: nn.Module) -> Sharding | None:
    """None if each rank has whole weights."""
    strategy = trainer.strategy
    if inherits(strategy, "ModelParallelStrategy"):
        return DistributedTensors(model)
    if inherits(strategy, "FSDPStrategy"):
        return FlatParameters(model, strategy)
    if getattr(strategy, "zero_stage_3", False):
        return ZeroPartitions(model, processes_of(trainer))
    return None


def bypasses_checkpoint_io(strategy: Strategy) -> bool:
    return inherits(strategy, "ModelParallelStrategy", "FSDPStrategy", "DeepSpeedStrategy")
