"""Each hospital gets its own coverage. One threshold for all would meet the target on average, and fail one of them."""

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback

NOISE = {"Central": 0.5, "Coast": 1.0, "Rural": 2.5}  # of the length of stay, in days


def patients(counts):
    hospitals = [name for name, count in zip(NOISE, counts, strict=True) for _ in range(count)]
    features = torch.randn(len(hospitals), 4)
    stays = 10 + features.sum(dim=1) + torch.tensor([NOISE[name] for name in hospitals]) * torch.randn(len(hospitals))
    rows = [{"x": x, "stay": stay, "hospital": name} for x, stay, name in zip(features, stays, hospitals, strict=True)]
    return DataLoader(rows, batch_size=100)


class StayModel(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(4, 1)

    def training_step(self, batch):
        return F.mse_loss(self.net(batch["x"])[:, 0], batch["stay"])

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)


L.seed_everything(0)
model = StayModel()
callback = RobustConformalCallback(alpha=0.1, rho=0.01, strata_key="hospital")
trainer = L.Trainer(max_epochs=3, callbacks=[callback])
trainer.fit(model, patients([1500, 1000, 400]), patients([1500, 1000, 400]))
trainer.test(model, patients([500, 500, 1000]), verbose=False)  # another mix of hospitals

table = callback.evaluations["test"].tables["strata"]
columns = [table[key] for key in ("stratum", "robust", "standard", "robust_size")]
for name, robust, standard, width in sorted(zip(*columns, strict=True)):
    print(f"{name}: coverage {robust:.2f} at a width of {width:.1f} days; with one threshold {standard:.2f}")
print("A stay that is predicted at 10 days:", callback.predictor([10.0], strata="Rural"))
