"""What the callback adds to a validation epoch of a timm resnet18 at 224 pixels."""

import statistics
import tempfile
from functools import partial
from unittest import mock

import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import SimpleProfiler
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.measure import seconds, trainer
from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.callback._panels import EpochPanels
from lightning_robust_cp.demo import TimmClassifier

IMAGES = 1024


def _shares(model: TimmClassifier, loader: DataLoader, folder: str) -> tuple[float, float]:
    """The time in the callback's hooks and in recording the first step, and that of its panels, over the rest."""
    profiler = SimpleProfiler()
    runner = trainer(RobustConformalCallback(), profiler=profiler, logger=CSVLogger(folder))
    log = EpochPanels.log
    panels = []
    with mock.patch.object(EpochPanels, "log", lambda *args: panels.append(seconds(partial(log, *args)))):
        total = seconds(lambda: runner.validate(model, loader, verbose=False))
    times = profiler.recorded_durations
    steps = next(found for name, found in times.items() if name.endswith(".validation_step"))
    own = sum(sum(found) for name, found in times.items() if "RobustConformalCallback" in name)
    own += max(steps[0] - statistics.median(steps), 0)
    return (own - sum(panels)) / (total - own), sum(panels) / (total - own)


def main() -> None:
    model = TimmClassifier("resnet18", num_classes=1000)
    loader = DataLoader(TensorDataset(torch.randn(IMAGES, 3, 224, 224), torch.randint(1000, (IMAGES,))), 32)
    trainer(RobustConformalCallback(), limit_val_batches=4).validate(model, loader, verbose=False)
    with tempfile.TemporaryDirectory() as folder:
        own, panels = zip(*(_shares(model, loader, folder) for _ in range(3)), strict=True)
    for name, shares in (("the callback without panels", own), ("its panels", panels)):
        print(f"{name} / rest of the epoch: {statistics.median(shares):.2%} ({min(shares):.2%}-{max(shares):.2%})")
