"""Opening the predictor in a large checkpoint, against loading that checkpoint."""

import tempfile
from functools import partial
from pathlib import Path

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.measure import compare, trainer
from lightning_robust_cp import RobustConformalCallback, RobustPredictor


class Large(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(*(nn.Linear(2048, 2048) for _ in range(12)), nn.Linear(2048, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self.net(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


def main() -> None:
    loader = DataLoader(TensorDataset(torch.randn(200, 2048), torch.randint(10, (200,))), 200)
    runner = trainer(RobustConformalCallback(), max_epochs=1)
    runner.fit(Large(), loader, loader)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.ckpt")
        runner.save_checkpoint(path)
        name = f"RobustPredictor.load / torch.load, of {path.stat().st_size / 1e6:.0f} MB"
        compare(name, partial(RobustPredictor.load, path), partial(torch.load, path))
