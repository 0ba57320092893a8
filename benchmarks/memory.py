"""The callback's memory, and how it and its time grow with rows and epochs. Needs Linux with glibc."""

from functools import partial

import lightning as L
import torch
from torch.utils.data import DataLoader

from benchmarks.measure import ROWS, compare, outputs, peak_extra, resident, trainer
from lightning_robust_cp import RobustConformalCallback


class Replay(L.LightningModule):
    """Returns outputs that already exist, so that all time and memory are the callback's."""

    def __init__(self, data: tuple[torch.Tensor, ...]) -> None:
        super().__init__()
        self.data, self.weight, self.memory = data, torch.nn.Parameter(torch.zeros(1)), []

    def training_step(self, batch: slice) -> torch.Tensor:
        return self.weight.sum()

    def validation_step(self, batch: slice, batch_idx: int) -> dict[str, torch.Tensor]:
        return {name: values[batch] for name, values in zip(("preds", "target", "embeddings"), self.data, strict=True)}

    def on_train_epoch_end(self) -> None:
        self.memory.append(resident())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters())


def _batches(rows: int) -> DataLoader:
    return DataLoader([slice(start, start + 250) for start in range(0, rows, 250)], batch_size=None)


def main() -> None:
    model = Replay(outputs())

    def epoch(rows: int) -> None:
        trainer(RobustConformalCallback()).validate(model, _batches(rows), verbose=False)

    epoch(ROWS // 10)
    stored = (model.data[0].nbytes + model.data[2].nbytes) / 1e6
    small, large = (peak_extra(partial(epoch, rows)) for rows in (ROWS // 10, ROWS))
    print(f"peak extra memory / stored outputs: {large / stored:.2f}; {large:.0f} MB / {stored:.0f} MB")
    print(f"memory, 50,000 / 5,000 rows: {large / small:.2f}")
    compare("time, 50,000 / 5,000 rows", partial(epoch, ROWS), partial(epoch, ROWS // 10), repeats=3)
    trainer(RobustConformalCallback(), max_epochs=50).fit(model, _batches(250), _batches(ROWS // 10))
    early, late = max(model.memory[:10]), max(model.memory[-10:])
    print(f"resident memory, epochs 41-50 / 1-10: {late / early:.3f}; {late:.0f} MB / {early:.0f} MB")
