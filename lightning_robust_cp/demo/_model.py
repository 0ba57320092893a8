"""An ordinary LightningModule. It knows nothing of prediction sets."""

import difflib
from typing import Any

import lightning.pytorch as pl
import timm
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim.lr_scheduler import OneCycleLR

from lightning_robust_cp.demo._data import ImageDataModule
from lightning_robust_cp.demo._provenance import SETTINGS_KEY, TrainedOn, data_settings
from lightning_robust_cp.demo._split import SplitRule


class _OneCycle(OneCycleLR):
    """Stays at its end. A run that resumes on fewer images takes more steps than its schedule has."""

    def step(self, epoch: int | None = None) -> None:
        if self.last_epoch < self.total_steps - 1:
            super().step(epoch)


class TimmClassifier(pl.LightningModule):
    """Any timm model, trained with cross-entropy, AdamW and a one-cycle schedule.

    Args:
        name: A timm model name.
        num_classes: The number of classes.
        pretrained: Whether to download timm's weights.
        learning_rate: The schedule's peak.
        model_kwargs: Further arguments for `timm.create_model`, such as `img_size`.
    """

    _callback_settings: dict[str, Any] | None = None
    _split_rule: SplitRule | None = None  # of weights that come from a checkpoint
    _unchecked: TrainedOn | None = None

    def __init__(
        self,
        name: str = "test_resnet",
        num_classes: int = 10,
        pretrained: bool = False,
        learning_rate: float = 1e-2,
        model_kwargs: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.learning_rate = learning_rate
        if ":" not in name and not timm.is_model(name):
            similar = difflib.get_close_matches(name, timm.list_models()) or ["resnet18"]
            raise RuntimeError(f"Unknown model {name!r}. Use a name from `timm.list_models()`, such as {similar[0]!r}.")
        self.model = timm.create_model(name, pretrained=pretrained, num_classes=num_classes, **(model_kwargs or {}))

    @property
    def _data(self) -> ImageDataModule | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, ImageDataModule) else None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Record how the images were prepared and split, so that the command can do the same."""
        if self._data is not None:
            split = (self._split_rule or "path") if self._data._holds_out_files() else "nothing"
            settings = {"data": data_settings(self._data), "robust_cp": self._callback_settings, "split": split}
            checkpoint[SETTINGS_KEY] = settings

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the checkpoint's split."""
        self._unchecked = TrainedOn.of(checkpoint)
        self._split_rule = self._unchecked.rule
        self.setup("")

    def setup(self, stage: str) -> None:
        """Tell the data how these weights need it split. Lightning may load them before or after this hook."""
        if self._data is not None:
            self._data._split_by_position(self._split_rule in ("position", "lost"))

    def _check_split(self) -> None:
        """Once for each checkpoint, before its weights are trained or calibrated."""
        trained_on, self._unchecked = self._unchecked, None
        if trained_on is None or self._data is None or not self._data._holds_out_files():
            return
        warning = trained_on.why_held_out_may_be_seen(self, self._data)
        if warning is not None:
            rank_zero_warn(warning)
            self._split_rule = "lost"
        elif trained_on.rule == "nothing":  # another folder, which is held out by path
            self._split_rule = "path"

    def on_validation_start(self) -> None:
        """Warn if the images that are about to calibrate may have been trained on."""
        self._check_split()

    def on_train_start(self) -> None:
        """A resumed run may have more epochs, so it joins a schedule of its own at the step that was reached."""
        self._check_split()
        for config in self.trainer.lr_scheduler_configs:
            if self.global_step > 0 and isinstance(config.scheduler, _OneCycle):
                config.scheduler = self._schedule(self.trainer.optimizers[0], self.global_step)

    def remember_callback_settings(self, settings: dict[str, Any]) -> None:
        """The command calls this with the callback's part of its config. It is not part of the API."""
        self._callback_settings = settings

    def forward(self, images: Tensor) -> Tensor:
        return self.model(images)

    def _loss(self, batch: tuple[Tensor, Tensor], stage: str) -> Tensor:
        images, labels = batch
        logits = self(images)
        loss = F.cross_entropy(logits, labels)
        accuracy = (logits.argmax(dim=1) == labels).float().mean()
        self.log_dict({f"{stage}/loss": loss, f"{stage}/accuracy": accuracy}, sync_dist=stage != "train")
        return loss

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._loss(batch, "train")

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._loss(batch, "val")

    def test_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._loss(batch, "test")

    def predict_step(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        return {"logits": self(batch[0])}

    def _schedule(self, optimizer: torch.optim.Optimizer, steps_done: int) -> _OneCycle:
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = _OneCycle(optimizer, self.learning_rate, total_steps=steps)
        if steps_done == 0:
            return schedule
        # The first one has written its settings into the optimizer, where this one reads them.
        return _OneCycle(optimizer, self.learning_rate, total_steps=steps, last_epoch=min(steps_done, steps - 1) - 1)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(self.parameters(), lr=self.learning_rate)
        steps = self.trainer.estimated_stepping_batches
        if not 4 <= steps < float("inf"):
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": self._schedule(optimizer, 0), "interval": "step"}}
