"""What a checkpoint records of its data, and whether the images that are held out now were trained on."""

from dataclasses import dataclass
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_robust_cp.demo._data import ImageDataModule
from lightning_robust_cp.demo._split import SplitRule
from lightning_robust_cp.predictor._files import callback_states
from lightning_robust_cp.predictor._storage import StoredState

SETTINGS_KEY = "robust_cp_settings"

_LEAK = (
    "So images that were trained on may now calibrate, and coverage may not hold. Put images that the model has never "
    "seen into a folder `val`, or train anew."
)


def data_settings(data: ImageDataModule) -> dict[str, Any]:
    return {
        "root": None if data.root is None else str(data.root),
        "image_size": data.image_size,
        "mean": [float(value) for value in data.mean],
        "std": [float(value) for value in data.std],
        "val_fraction": data.val_fraction,
        "seed": int(data.seed),
        "class_names": list(data.class_names),
    }


@torch.no_grad()
def _labels_and_difficulty(model: pl.LightningModule, data: ImageDataModule) -> tuple[Tensor, Tensor]:
    """Of the held-out images, as a calibration stores them."""
    loader = data.val_dataloader()
    # With a generator of its own, the loader draws nothing from the global one.
    batches = DataLoader(loader.dataset, loader.batch_size, num_workers=loader.num_workers, generator=torch.Generator())
    modes = {module: module.training for module in model.modules()}
    model.eval()
    labels = []
    difficulty = []
    for images, batch_labels in batches:
        with model.trainer.precision_plugin.forward_context():
            logits = model(images.to(model.device).to(model.dtype))
        labels.append(batch_labels)
        difficulty.append(-logits.cpu().double().log_softmax(dim=1).amax(dim=1))
    for module, was_training in modes.items():
        module.training = was_training
    return torch.cat(labels), torch.cat(difficulty)


@dataclass(frozen=True)
class TrainedOn:
    """The split that a checkpoint's weights were trained on, with its `data` settings and its `calibration`."""

    rule: SplitRule
    data: dict[str, Any]
    calibration: StoredState | None

    @classmethod
    def of(cls, checkpoint: StoredState) -> "TrainedOn":
        recorded = checkpoint.get(SETTINGS_KEY, {})
        calibrations = (state["predictor"] for state in callback_states(checkpoint))
        return cls(recorded.get("split", "position"), recorded.get("data", {}), next(calibrations, None))

    def _calibrated_on_these_images(self, model: pl.LightningModule, data: ImageDataModule) -> bool:
        """No list of files was stored. But the same images, in the same order, give the numbers that were."""
        if self.calibration is None or self.calibration["labels"] is None:
            return False
        labels, difficulty = _labels_and_difficulty(model, data)
        if not labels.equal(self.calibration["labels"].cpu()):
            return False
        # The tolerance is for another device, whose convolutions may round to ten bits.
        return difficulty.allclose(self.calibration["difficulty"].cpu().double(), rtol=0.01, atol=1e-12)

    def why_held_out_may_be_seen(self, model: pl.LightningModule, data: ImageDataModule) -> str | None:
        """A warning, unless the images that `data` holds out of `train` are known to be new to the model."""
        if self.rule == "nothing":
            is_same_folder = self.data.get("root") == str(data.root)
            return f"This checkpoint was trained on all of `train`. {_LEAK}" if is_same_folder else None
        if self.rule == "path":
            seed, fraction = self.data["seed"], self.data["val_fraction"]
            if data.seed == seed and data.val_fraction <= fraction:
                return None
            return f"This checkpoint was trained with data.seed={seed} and data.val_fraction={fraction}. {_LEAK}"
        if self.rule == "lost":
            return f"This checkpoint was resumed with other held-out images than it began with. {_LEAK}"
        if self._calibrated_on_these_images(model, data):
            return None
        return (
            "This checkpoint's images were held out by their position in `train`, and it cannot be shown that the "
            f"folder is unchanged since. {_LEAK}"
        )
