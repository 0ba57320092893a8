"""Holds out part of `train` where a folder has no `val`. Coverage holds only if no held-out image was trained on."""

import hashlib
import unicodedata
from collections.abc import Sequence
from typing import Literal

import torch
from torch.utils.data import Dataset, Subset, random_split

from lightning_robust_cp.demo._folders import ImageFiles

# How a model's images were held out. Checkpoints before format version 3 went by "position", which any change of the
# folder upsets. After such a change the split is "lost". With a `val` folder, "nothing" was held out.
SplitRule = Literal["path", "position", "lost", "nothing"]


def _draw_for(relative_path: str, seed: int) -> float:
    """A uniform number in [0, 1). Checkpoints depend on it: never change it."""
    text = unicodedata.normalize("NFC", f"{seed}/{relative_path}")  # macOS may spell accents otherwise
    digest = hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=6).digest()
    return int.from_bytes(digest, "big") / 2**48


def split_by_path(images: ImageFiles, fraction: float, seed: int) -> Sequence[Subset]:
    """The training and the held-out images. Each stays on its side, whichever others come or go."""
    is_held_out = [_draw_for(path, seed) < fraction for path in images.relative_paths]
    train = [index for index, held_out in enumerate(is_held_out) if not held_out]
    val = [index for index, held_out in enumerate(is_held_out) if held_out]
    if not train or not val:
        raise ValueError(
            f"{len(images)} images are too few to hold out a share of {fraction:g} and train on the rest. Add images, "
            "or a folder `val`."
        )
    return Subset(images, train), Subset(images, val)


def split_by_position(images: Dataset, fraction: float, seed: int) -> Sequence[Subset]:
    """The training and the held-out images."""
    return random_split(images, [1 - fraction, fraction], torch.Generator().manual_seed(seed))
