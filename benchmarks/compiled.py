"""What the callback costs a compiled model, whose first batch runs eagerly."""

from functools import partial

import lightning as L
import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.measure import compare, trainer
from lightning_robust_cp import RobustConformalCallback


class Halved(nn.Module):
    """It changes its last layer's output, which the callback must see."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, images: Tensor) -> Tensor:
        return self.net(images) / 2


class Judged(L.LightningModule):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("loss", F.cross_entropy(self.net(batch[0]), batch[1]))


def _epoch(model: L.LightningModule, loader: DataLoader, is_watched: bool) -> None:
    callbacks = [RobustConformalCallback()] if is_watched else []
    trainer(*callbacks, inference_mode=False).validate(model, loader, verbose=False)


def main() -> None:
    net = timm.create_model("test_resnet", num_classes=10)
    batches = [(torch.randn(32, 3, 128, 128), torch.randint(10, (32,))) for _ in range(40)]
    loader = DataLoader(batches, batch_size=None)
    models = {
        "not compiled": Judged(net),
        "a compiled network": Judged(torch.compile(net)),
        "a compiled LightningModule": torch.compile(Judged(net)),
        "a compiled network that changes its last layer's output": Judged(torch.compile(Halved(net))),
    }
    for name, model in models.items():
        watched = partial(_epoch, model, loader, is_watched=True)
        alone = partial(_epoch, model, loader, is_watched=False)
        alone()  # to compile
        watched()
        compare(f"with / without the callback, {name}", watched, alone)
