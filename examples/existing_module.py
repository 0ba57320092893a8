"""Add the callback to a LightningModule that knows nothing of prediction sets."""

import lightning as L
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", F.cross_entropy(self(batch[0]), batch[1]), sync_dist=True)

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def loaders():
    """Training, validation and test digits. The last 500 rows, the test set, are a real shift."""
    x, y = load_digits(return_X_y=True)
    x, y = torch.tensor(x / 16, dtype=torch.float32), torch.tensor(y)
    order = torch.randperm(1297, generator=torch.Generator().manual_seed(0))
    return [DataLoader(TensorDataset(x[rows], y[rows]), 64) for rows in (order[:800], order[800:], slice(1297, None))]


if __name__ == "__main__":
    L.seed_everything(0)
    (train, val, test), model = loaders(), Classifier()
    trainer = L.Trainer(max_epochs=8, callbacks=[RobustConformalCallback(alpha=0.05, score="aps", max_growth=2)])
    trainer.fit(model, train, val)
    trainer.test(model, test)
