"""What a pretrained model expects of its images, and a learning rate that keeps what it has learned."""

from typing import Any

import timm
import torch
from torch import nn

# Networks with batch normalisation bear, and need, larger steps than transformers and their like.
_RATE_WITH_BATCH_NORM = 1e-3
_RATE_WITHOUT = 1e-4


def defaults_for(name: str, model_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """By flag. Nothing for an unknown name, which the model refuses with advice."""
    if ":" not in name and not timm.is_model(name):
        return {}
    with torch.random.fork_rng(devices=[]):
        model = timm.create_model(name, **(model_kwargs or {}))
    images = timm.data.resolve_model_data_config(model)
    size = (model_kwargs or {}).get("img_size", images["input_size"][-1])
    has_batch_norm = any(isinstance(module, nn.BatchNorm2d) for module in model.modules())
    return {
        "data.image_size": size if isinstance(size, int) else size[-1],
        "data.mean": list(images["mean"]),
        "data.std": list(images["std"]),
        "model.learning_rate": _RATE_WITH_BATCH_NORM if has_batch_norm else _RATE_WITHOUT,
    }
