"""Data, a model and a Trainer that the tests share."""

from pathlib import Path

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, calibrate

ROOT = Path(__file__).parents[1]
ANY_ROWS = torch.export.Dim("rows", max=10**6 if torch.__version__ < "2.7" else None)  # 2.6 needs a bound


def chi2(t):
    return (t - 1) ** 2 / 2


def classification(n=600, classes=5, width=8, seed=0, shift=0.0):
    """Logits, labels drawn from them, and embeddings whose first column makes rows hard."""
    generator = torch.Generator().manual_seed(seed)
    embeddings = torch.randn(n, width, generator=generator)
    embeddings[:, 0] += shift
    logits = torch.randn(n, classes, generator=generator) * 3 * (-0.6 * embeddings[:, :1]).exp()
    return logits, torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0], embeddings


def heteroskedastic(n=2000, width=5, seed=0, shift=0.0):
    """The paper's example: predictions, targets whose noise grows along the first two columns, and features."""
    generator = torch.Generator().manual_seed(seed)
    features = torch.randn(n, width, generator=generator)
    features[:, :2] += shift
    preds = features.sum(dim=1)
    return preds, preds + noise_scale(features) * torch.randn(n, generator=generator), features


def noise_scale(features):
    return F.softplus(0.6 * features[:, 0] + 0.8 * features[:, 1]) + 0.1


def dataset(n=301, seed=0, shift=0.0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 6, generator=generator) + shift
    return TensorDataset(x, (x[:, :3] + 0.5 * torch.randn(n, 3, generator=generator)).argmax(dim=1))


def loader(n=301, seed=0, batch_size=64, shift=0.0):
    return DataLoader(dataset(n, seed, shift), batch_size=batch_size)


class Steps:
    """Plain steps that return nothing, for a LightningModule of either namespace."""

    def __init__(self, net=None):
        super().__init__()
        self.net = (
            net
            if net is not None
            else nn.Sequential(nn.Linear(6, 16), nn.BatchNorm1d(16), nn.Dropout(0.1), nn.Tanh(), nn.Linear(16, 3))
        )

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        self(batch[0])

    def test_step(self, batch, batch_idx=0, dataloader_idx=0):
        return self.validation_step(batch)

    def predict_step(self, batch, batch_idx=0, dataloader_idx=0):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.2)


class Model(Steps, L.LightningModule):
    pass


def make_trainer(*callbacks, kind=L.Trainer, **options):
    defaults = {
        "max_epochs": 1,
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": any("Checkpoint" in type(callback).__name__ for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return kind(callbacks=list(callbacks), **{**defaults, **options})


def fit(*callbacks, model=None, val=None, ckpt_path=None, **options):
    model, trainer = Model() if model is None else model, make_trainer(*callbacks, **options)
    trainer.fit(model, loader(128, seed=1), loader() if val is None else val, ckpt_path=ckpt_path)
    return trainer, model


def validated(model, val=None, **options):
    callback = RobustConformalCallback(**options)
    make_trainer(callback).validate(model, loader() if val is None else val, verbose=False)
    return callback


@torch.no_grad()
def outputs(model, data=None):
    """Logits, labels and embeddings of a `Model`, without the callback."""
    x, y = (dataset() if data is None else data).tensors
    embeddings = model.eval().net[:-1](x)
    return model.net[-1](embeddings), y, embeddings


def assert_same_calibration(found, expected, tolerance=1e-4):
    torch.testing.assert_close(
        found.calibration_scores, expected.calibration_scores, rtol=tolerance, atol=tolerance / 10
    )
    torch.testing.assert_close((found.rho, found.threshold), (expected.rho, expected.threshold), rtol=tolerance, atol=0)


def assert_calibrated_for(predictor, model, **options):
    assert_same_calibration(predictor, calibrate(*outputs(model), **options))
