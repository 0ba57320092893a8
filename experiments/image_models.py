"""The classifier of the image experiments, and its outputs."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from experiments.image_data import Images


class Outputs(NamedTuple):
    """In the order in which `calibrate` and `evaluate` take them."""

    logits: Tensor
    labels: Tensor
    embeddings: Tensor

    def take(self, rows: Tensor | slice) -> "Outputs":
        return Outputs(*(field[rows] for field in self))


def split(images: Images, seed: int) -> tuple[Images, Images]:
    """70% for training and 30% for validation."""
    order = torch.randperm(len(images.labels), generator=torch.Generator().manual_seed(seed))
    cut = round(0.7 * len(order))
    return images.take(order[:cut]), images.take(order[cut:])


def train_cnn(images: Images, seed: int, steps: int = 800) -> nn.Sequential:
    """Two convolutions and a 64-wide embedding, trained with Adam on batches of 64."""
    torch.manual_seed(seed)
    channels, height, width = images.pixels.shape[1:]
    model = nn.Sequential(
        *(nn.Conv2d(channels, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * (height // 4) * (width // 4), 64), nn.ReLU()),
        nn.Linear(64, 10),
    ).to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
    for rows in torch.randint(len(images.labels), (steps, 64)):
        optimizer.zero_grad()
        F.cross_entropy(model(images.pixels[rows]), images.labels[rows]).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def run(model: nn.Module, head: nn.Module, batches: Iterable[tuple[Tensor, Tensor]]) -> Outputs:
    embeddings, device = [], next(model.parameters()).device
    with head.register_forward_pre_hook(lambda _, inputs: embeddings.append(inputs[0].flatten(1).cpu())):
        logits, labels = zip(*((model(pixels.to(device)).cpu(), labels) for pixels, labels in batches), strict=True)
    return Outputs(torch.cat(logits), torch.cat(labels), torch.cat(embeddings))


def cnn_outputs(model: nn.Sequential, images: Images) -> Outputs:
    return run(model, model[-1], zip(images.pixels.split(250), images.labels.split(250), strict=True))
