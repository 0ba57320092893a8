"""What the callback adds to an epoch of many small batches through a deep, narrow model: the host's work alone."""

from functools import partial

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.measure import compare, trainer
from lightning_robust_cp import RobustConformalCallback

BATCHES, ROWS, WIDTH, CLASSES = 1000, 4, 32, 10


class Classifier(L.LightningModule):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("loss", F.cross_entropy(self.net(batch[0]), batch[1]))


def _epoch(model: Classifier, loader: DataLoader, is_watched: bool) -> None:
    trainer(*[RobustConformalCallback()] * is_watched).validate(model, loader, verbose=False)


def main() -> None:
    loader = DataLoader(
        TensorDataset(torch.randn(BATCHES * ROWS, WIDTH), torch.randint(CLASSES, (BATCHES * ROWS,))), ROWS
    )
    for depth in (60, 240):
        body = [part for _ in range(depth) for part in (nn.Linear(WIDTH, WIDTH), nn.ReLU())]
        epoch = partial(_epoch, Classifier(nn.Sequential(*body, nn.Linear(WIDTH, CLASSES))), loader)
        epoch(is_watched=True)
        compare(f"with / without the callback, {depth} layers", partial(epoch, True), partial(epoch, False))
