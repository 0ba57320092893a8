"""Segmentation with segmentation-models-pytorch, MONAI and torchgeo."""

from collections.abc import Callable
from typing import Any

import lightning as L
import monai
import segmentation_models_pytorch as smp
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset
from torchgeo.trainers import SemanticSegmentationTask

from integrations.case import Case, class_scores

Batch = dict[str, Tensor]


def _loaders(example: Callable[[], Batch], count: int, kind: type = DataLoader) -> list[DataLoader]:
    return [kind([example() for _ in range(count)], batch_size=4) for _ in range(3)]


class PetModel(L.LightningModule):
    """Binary masks with a Dice loss, and the library's statistics of thresholded masks."""

    def __init__(self) -> None:
        super().__init__()
        self.model = smp.create_model("FPN", "resnet18", encoder_weights=None, classes=1)
        self.loss = smp.losses.DiceLoss(smp.losses.BINARY_MODE, from_logits=True)

    def forward(self, image: Tensor) -> Tensor:
        return self.model((image - 0.45) / 0.22)

    def validation_step(self, batch: Batch) -> dict[str, Tensor]:
        logits = self.forward(batch["image"])
        predicted = (logits.sigmoid() > 0.5).long()
        hits, *_ = smp.metrics.get_stats(predicted, batch["mask"].long(), mode="binary")
        return {"loss": self.loss(logits, batch["mask"]), "tp": hits}

    training_step = test_step = validation_step

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), lr=1e-4)


def binary_masks() -> Case:
    model = PetModel()

    def example() -> Batch:
        image = torch.rand(3, 64, 64)
        return {"image": image, "mask": (image[:1] > 0.6).float()}

    def scores(batch: Batch) -> Tensor:
        logits = model(batch["image"]).flatten()
        return class_scores(torch.stack([torch.zeros_like(logits), logits], dim=1), batch["mask"].flatten())

    return Case(model, *_loaders(example, 10), scores)


class SpleenModel(L.LightningModule):
    """A 3D U-Net, validated by sliding windows on `MetaTensor`s."""

    def __init__(self) -> None:
        super().__init__()
        self.model = monai.networks.nets.UNet(3, 1, 2, channels=(4, 8, 16), strides=(2, 2), num_res_units=2)
        self.loss = monai.losses.DiceLoss(to_onehot_y=True, softmax=True)

    def forward(self, image: Tensor) -> Tensor:
        return self.model(image)

    def infer(self, image: Tensor) -> Tensor:
        return monai.inferers.sliding_window_inference(image, (8, 8, 8), 4, self.forward)

    def training_step(self, batch: Batch) -> Tensor:
        return self.loss(self(batch["image"]), batch["label"])

    def validation_step(self, batch: Batch) -> dict[str, Tensor]:
        return {"val_loss": self.loss(self.infer(batch["image"]), batch["label"])}

    test_step = validation_step

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def volumes() -> Case:
    model = SpleenModel()

    def example() -> Batch:
        image = torch.rand(1, 12, 12, 8)
        return {"image": monai.data.MetaTensor(image), "label": monai.data.MetaTensor((image > 0.7).float())}

    def scores(batch: Batch) -> Tensor:
        return class_scores(model.infer(batch["image"]).as_tensor().movedim(1, -1), batch["label"].as_tensor()[:, 0])

    return Case(model, *_loaders(example, 6, monai.data.DataLoader), scores)


def land_cover() -> Case:
    task = SemanticSegmentationTask("unet", "resnet18", in_channels=4, num_classes=5, ignore_index=0)

    def example() -> Batch:
        return {"image": torch.rand(4, 32, 32), "mask": torch.randint(5, (32, 32))}

    def scores(batch: Batch) -> Tensor:
        is_mapped = batch["mask"] != 0
        return class_scores(task(batch["image"]).movedim(1, -1)[is_mapped], batch["mask"][is_mapped])

    return Case(task, *_loaders(example, 8), scores)


class Embedder(L.LightningModule):
    """The loss holds the weights of the classes."""

    def __init__(self) -> None:
        import timm
        from pytorch_metric_learning.losses import ArcFaceLoss

        super().__init__()
        self.trunk = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=16)
        self.loss = ArcFaceLoss(num_classes=5, embedding_size=16)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(self.trunk(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("loss", self.training_step(batch))

    test_step = validation_step

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), lr=1e-4)


def angular_margin() -> Case:
    model = Embedder()
    loaders = [DataLoader(TensorDataset(torch.randn(96, 3, 32, 32), torch.randint(5, (96,))), 32) for _ in range(3)]
    return Case(model, *loaders, lambda batch: class_scores(model.loss.get_cosine(model.trunk(batch[0])), batch[1]))
