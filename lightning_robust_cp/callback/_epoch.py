"""One validation or test epoch: a collector for each loader, and the weights that their rows come from."""

from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from lightning.pytorch.utilities import CombinedLoader

from lightning_robust_cp._core.settings import Settings
from lightning_robust_cp.callback._capture import Wanted
from lightning_robust_cp.callback._collector import Collected, Collector
from lightning_robust_cp.callback._options import Options
from lightning_robust_cp.functional._distributed import Ranks


def flat_loaders(loaders: Any) -> list[Any]:
    return [] if loaders is None else CombinedLoader(loaders, "sequential").flattened


class Epoch:
    def __init__(self, trainer: Any, model: Any, settings: Settings, options: Options, wanted: Wanted) -> None:
        self.ranks = Ranks(trainer.strategy.root_device if trainer.world_size > 1 and dist.is_initialized() else None)
        self.loaders = flat_loaders(trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders)
        if trainer.testing:
            batches = trainer.num_test_batches
        else:
            batches = trainer.num_sanity_val_batches if trainer.sanity_checking else trainer.num_val_batches
        counts = batches if isinstance(batches, list) else [batches] * len(self.loaders)
        self.collectors = [
            Collector(model, loader, count, self.ranks, settings, options, wanted)
            for loader, count in zip(self.loaders, counts, strict=True)
        ]
        self.fingerprint: dict[str, str] | None = None
        self._device = model.device

    def start_batch(self, loader: int) -> None:
        if self.collectors[loader].error is None:
            self.collectors[loader].capture.start()

    def end_batch(self, loader: int, work: Callable[[Collector], None], *, may_raise: bool) -> None:
        """An error waits for the end of the epoch if other ranks must hear of it, or if training is to go on."""
        collector = self.collectors[loader]
        collector.capture.stop()
        if collector.error is None:
            try:
                work(collector)
            except Exception as error:
                if may_raise and self.ranks.size == 1:
                    raise
                collector.error = error

    def collect(self, loader: int) -> Collected:
        return self.collectors[loader].finish(self._device)

    def shared_fingerprint(self) -> dict[str, str]:
        return next((found for found in self.ranks.share(self.fingerprint) if found is not None), {})

    def close(self) -> None:
        for collector in self.collectors:
            collector.capture.stop()
        self.collectors.clear()
