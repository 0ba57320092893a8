"""Intervals from a model that predicts two quantiles, tested on inputs that have moved to where noise is larger."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback


class QuantileRegressor(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

    def training_step(self, batch):
        residual, levels = batch[1][:, None] - self.net(batch[0]), batch[1].new_tensor([0.1, 0.9])
        return torch.maximum(levels * residual, (levels - 1) * residual).mean()

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def loader(shift=0.0):
    x = torch.randn(2000, 2) + shift
    return DataLoader(TensorDataset(x, x[:, 1] + (x[:, 0] / 2).exp() * torch.randn(2000)), 100)


L.seed_everything(0)
model, callback = QuantileRegressor(), RobustConformalCallback(alpha=0.1, score="cqr")
trainer = L.Trainer(max_epochs=5, devices=1, logger=False, enable_checkpointing=False, callbacks=[callback])
trainer.fit(model, loader(), loader())
trainer.test(model, loader(shift=1.0))
print("Intervals:", callback.predictor(model.net(torch.tensor([[-1.0, 0.0], [1.0, 0.0]]))))
