"""Pretrained models under real shifts. Each body runs once; its last layer runs in a Trainer with the callback."""

import logging
from collections.abc import Iterator
from pathlib import Path

import lightning as L
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from experiments import common
from experiments.pretrained_data import SOURCES, Source
from lightning_robust_cp import RobustConformalCallback, calibrate, evaluate

ALPHA = 0.1
METHODS = ("standard", "default", "recommended", "adapt", "online", "oracle")
QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)


class LastLayer(L.LightningModule):
    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        self.head = head

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self.head(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], batch_idx: int, dataloader_idx: int = 0) -> object:
        if len(batch) == 3:  # the vote, which has no layer
            return dict(zip(("preds", "target", "embeddings"), batch, strict=True))
        return self.training_step(batch)

    test_step = validation_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=1e-2)


def _loader(tensors: tuple[Tensor, ...], rows: Tensor, size: int = 500) -> DataLoader:
    return DataLoader(TensorDataset(*(tensor[rows] for tensor in tensors)), size)


def one_split(source: Source, seed: int) -> Iterator[dict[str, object]]:
    """Half of the unshifted rows calibrate and half test. A head that is trained takes 40% of them first."""
    torch.manual_seed(seed)
    own, *shifted = source.parts.values()
    rows = torch.randperm(len(own[1]))
    default = RobustConformalCallback(ALPHA, seed=seed, log_adapted=True, log_online=True, prefix="default")
    recommended = RobustConformalCallback(ALPHA, seed=seed, score="aps", max_growth=2, prefix="recommended")
    model = LastLayer(nn.Linear(own[0].shape[1], int(own[1].max()) + 1) if source.head is None else source.head)
    if source.head is None:
        training, rows = rows.tensor_split([int(0.4 * len(rows))])
        L.Trainer(max_epochs=30, limit_val_batches=0, accelerator="cpu", **QUIET).fit(model, _loader(own, training, 64))
    calibrating, unshifted = rows.chunk(2)
    tests = [_loader(own, unshifted), *(_loader(part, torch.randperm(len(part[1]))) for part in shifted)]
    trainer = L.Trainer(callbacks=[default, recommended], accelerator="cpu", **QUIET)
    trainer.validate(model, _loader(own, calibrating), verbose=False)
    trainer.test(model, tests, verbose=False)
    for number, (name, loader) in enumerate(zip(source.parts, tests, strict=True)):
        stage = f"test_{number}" if number else "test"
        inputs, labels = loader.dataset.tensors[:2]
        preds = model.head(inputs).detach()
        usual = default.evaluations[stage].metrics
        best = evaluate(calibrate(preds, labels, alpha=ALPHA, rho=0), preds, labels).metrics
        figures = [(usual, "standard_"), (usual, ""), (recommended.evaluations[stage].metrics, "")]
        figures += [(usual, "adapted_"), (usual, "online_"), (best, "")]
        accuracy = float((preds.argmax(dim=1) == labels).float().mean())
        for method, (metrics, prefix) in zip(METHODS, figures, strict=True):
            found = {"coverage": metrics[f"{prefix}coverage"], "size": metrics[f"{prefix}set_size"]}
            alarms = {key: usual[key] for key in ("shift_exceeded", "unfamiliar")}
            yield {"data": name, "is_shifted": number > 0, "method": method, "accuracy": accuracy, **found, **alarms}


def draw(means: pd.DataFrame, path: Path) -> None:
    names = list(means.index.unique("data"))
    figure, axes = common.panels(-(-len(names) // 3), 3, height=2.8)
    for ax, name in zip(axes.flat, names, strict=False):
        ax.axhline(1 - ALPHA, color="grey", linestyle="--", linewidth=1)
        for number, method in enumerate(METHODS):
            point = means.loc[name, method]
            style = {**common.style(number), "markersize": 8, "linestyle": ""}
            ax.plot(point["size"], point["coverage"], label=method, **style)
        ax.set(title=name, xlabel="Mean set size", ylabel="Coverage")
        ax.margins(0.12)
    common.save(figure, path)


def main() -> None:
    parser = common.parser(__doc__, repeats=10)
    parser.add_argument("--sources", nargs="+", choices=SOURCES, default=list(SOURCES))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    sources = (SOURCES[name](options.data_dir) for name in options.sources)
    runs = pd.DataFrame(row for source in sources for seed in range(options.repeats) for row in one_split(source, seed))
    runs["shortfall"] = (1 - ALPHA - runs.coverage).clip(lower=0)
    means = runs.groupby(["data", "method"], sort=False).mean()
    cells = means.coverage.map("{:.3f}".format) + " / " + means["size"].map("{:.2f}".format)
    table = cells.unstack(sort=False)[list(METHODS)]
    facts = runs.groupby("data", sort=False)[["accuracy", "shift_exceeded", "unfamiliar"]].mean().round(2)
    common.print_table("Coverage / mean set size, the top class's accuracy, and the share of alarms", table.join(facts))
    plain = means[means.is_shifted == 0]["size"].unstack(sort=False)
    summary = {
        "mean shortfall under shift": runs[runs.is_shifted].groupby("method", sort=False).shortfall.mean(),
        "size without a shift, over standard": plain.div(plain.standard, axis=0).mean(),
    }
    common.print_table("Over all data", pd.DataFrame(summary).loc[list(METHODS)].round(3))
    draw(means[means.is_shifted == 1], options.output / "pretrained.png")


if __name__ == "__main__":
    main()
