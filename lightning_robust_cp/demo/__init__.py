"""The model and data behind the `robust-cp` command. They need the `demo` extra."""

from lightning_robust_cp._extras import require as _require

_require("timm", "demo")

from lightning_robust_cp.demo._data import ImageDataModule  # noqa: E402
from lightning_robust_cp.demo._model import TimmClassifier  # noqa: E402

__all__ = ["ImageDataModule", "TimmClassifier"]
