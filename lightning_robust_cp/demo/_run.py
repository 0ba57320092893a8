"""`robust-cp demo`."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import lightning.pytorch as pl
from tqdm.auto import tqdm

from lightning_robust_cp import RobustConformalCallback, _paths, reporting
from lightning_robust_cp._extras import require
from lightning_robust_cp.demo import ImageDataModule, TimmClassifier
from lightning_robust_cp.reporting._media import png
from lightning_robust_cp.reporting._tables import comparison

_ALPHA = 0.05


class _EpochBar(pl.Callback):
    """One bar for the whole run."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar = tqdm(total=trainer.max_epochs, desc="Training", unit="epoch")

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar.set_postfix(rho=float(trainer.callback_metrics["robust_cp/rho"]), refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar.close()


@contextmanager
def only_our_own_notices() -> Iterator[None]:
    """Without Lightning's advice on workers and hardware."""

    def is_ours(line: logging.LogRecord) -> bool:
        return "RobustConformal" in line.getMessage()

    names = ("lightning.pytorch.utilities.rank_zero", "pytorch_lightning.utilities.rank_zero")
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", module=r"lightning\.(pytorch|fabric)")
        for logger in map(logging.getLogger, (*names, "lightning.fabric.utilities.seed")):
            logger.addFilter(is_ours)
            stack.callback(logger.removeFilter, is_ours)
        yield


@only_our_own_notices()
def run(folder: str, epochs: int, seed: int) -> None:
    require("matplotlib", "demo")
    pl.seed_everything(seed, verbose=False)

    data = ImageDataModule(seed=seed)
    model = TimmClassifier()
    callback = RobustConformalCallback(alpha=_ALPHA, log_adapted=True, log_online=True)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = pl.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=[callback, _EpochBar()], **quiet)  # type: ignore[arg-type]
    trainer.fit(model, data)
    trainer.test(model, data, verbose=False)

    test = callback.evaluations["test"]
    print(f"\nTarget coverage {1 - _ALPHA}, on {test.rows} shifted test digits:\n\n{comparison(test)}\n")
    print(f"Robust sets withstand a shift of rho = {test.rho:.3f}, estimated from the validation data alone.")
    print(f"Adapted sets use rho = {test.metrics['adapted_rho']:.3f}, from the test images without their labels.")
    print("Online sets learn from the test labels as they arrive, 20 at a time.\n")
    checkpoint = _paths.join(folder, "model.ckpt")
    figure = _paths.join(folder, "coverage.png")
    trainer.save_checkpoint(checkpoint, weights_only=False)
    _paths.write(figure, png(partial(reporting.plot_worst_direction, test), partial(reporting.plot_size_vs_rho, test)))
    report = reporting.write_report(checkpoint, _paths.join(folder, "report.html"))
    print(f"Figure:     {figure}\nReport:     {report}\nCheckpoint: {checkpoint}")
