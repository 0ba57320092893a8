"""Masks that hold 90% of an object's pixels, where the model's own cut at 0.5 would lose its faint edge."""

import lightning as L
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback


class Segmenter(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Conv2d(1, 4, 5, padding=2), nn.ReLU(), nn.Conv2d(4, 1, 3, padding=1))

    def training_step(self, batch):
        return F.binary_cross_entropy_with_logits(self.net(batch[0]), batch[1])

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


def scans(count):
    """Noisy images of a disc, and its mask."""
    grid = torch.stack(torch.meshgrid(torch.arange(24.0), torch.arange(24.0), indexing="ij"))
    distance = (grid - (6 + 12 * torch.rand(count, 2, 1, 1))).norm(dim=1, keepdim=True)
    masks = (distance < 3 + 3 * torch.rand(count, 1, 1, 1)).float()
    return DataLoader(TensorDataset(masks + torch.randn(masks.shape), masks), 20)


L.seed_everything(0)
model, test = Segmenter(), scans(200)
# Without `task`, each pixel would get a set of its own, of "object" and "background".
callback = RobustConformalCallback(alpha=0.1, rho=0.01, task="multilabel")
trainer = L.Trainer(max_epochs=4, devices=1, logger=False, enable_checkpointing=False, callbacks=[callback])
trainer.fit(model, scans(400), scans(200))
trainer.test(model, test)

images, masks = test.dataset[:2]
logits = model.net(images).detach()
columns = {"Image": images, "True mask": masks, "Cut at 0.5": logits > 0, "Prediction set": callback.predictor(logits)}
figure, axes = plt.subplots(2, 4, figsize=(8, 4.3), layout="constrained")
for (title, pictures), column in zip(columns.items(), axes.T, strict=True):
    column[0].set_title(title)
    for picture, ax in zip(pictures, column, strict=True):
        ax.imshow(picture[0].numpy(), cmap="gray")
        ax.set_axis_off()
figure.savefig("segmentation_masks.png")
print("Wrote segmentation_masks.png")
