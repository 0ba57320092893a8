"""What the callback adds to a validation epoch of a timm resnet18 at 224 pixels."""

import statistics
import tempfile

import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import SimpleProfiler
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.measure import compare, seconds, trainer
from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.demo import TimmClassifier

IMAGES = 1024


def _own_share(model: TimmClassifier, loader: DataLoader, **options: object) -> float:
    """Time in the callback's hooks, and what tracing adds to the first step, over the rest of the same epoch."""
    profiler = SimpleProfiler()
    runner = trainer(RobustConformalCallback(), profiler=profiler, **options)
    total = seconds(lambda: runner.validate(model, loader, verbose=False))
    times = profiler.recorded_durations
    steps = next(found for name, found in times.items() if name.endswith(".validation_step"))
    own = sum(sum(found) for name, found in times.items() if "RobustConformalCallback" in name)
    own += max(steps[0] - statistics.median(steps), 0)
    return own / (total - own)


def main() -> None:
    model = TimmClassifier("resnet18", num_classes=1000)
    loader = DataLoader(TensorDataset(torch.randn(IMAGES, 3, 224, 224), torch.randint(1000, (IMAGES,))), 32)
    trainer(RobustConformalCallback(), limit_val_batches=4).validate(model, loader, verbose=False)
    print(f"callback's own time / rest of the epoch: {_own_share(model, loader):.2%}")
    with tempfile.TemporaryDirectory() as folder:
        for epoch in ("the first epoch", "a later epoch"):
            print(f"the same in {epoch} that draws panels: {_own_share(model, loader, logger=CSVLogger(folder)):.2%}")
    compare(
        "epoch with / without the callback",
        lambda: trainer(RobustConformalCallback()).validate(model, loader, verbose=False),
        lambda: trainer().validate(model, loader, verbose=False),
        repeats=3,
    )
