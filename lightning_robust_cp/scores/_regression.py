"""Scores for regression."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from lightning_robust_cp._checks import check_integer


class RegressionScore(ABC):
    """How badly a target fits a row's outputs.

    Any object with these methods will do. Subclass it to name your score in YAML.
    A score may also define `spread(preds) -> (n,)`, the predicted difficulty of each row, for `adapt` to use.
    """

    @abstractmethod
    def __call__(self, preds: Tensor, target: Tensor) -> Tensor:
        """Scores (n,) from outputs (n, columns) and targets (n,)."""

    @abstractmethod
    def interval(self, preds: Tensor, threshold: float) -> Tensor:
        """The lowest and highest target (n, 2) whose score is at most `threshold`."""


class Band(RegressionScore):
    """The signed distance from a predicted band, in units of a predicted scale."""

    columns: ClassVar[tuple[str, ...]]

    @abstractmethod
    def _band(self, preds: Tensor) -> tuple[Tensor, Tensor, Tensor | float]: ...

    def __call__(self, preds: Tensor, target: Tensor) -> Tensor:
        lower, upper, scale = self._band(preds)
        return torch.maximum(lower - target, target - upper) / scale

    def interval(self, preds: Tensor, threshold: float) -> Tensor:
        lower, upper, scale = self._band(preds)
        return torch.stack([lower - threshold * scale, upper + threshold * scale], dim=1)


@dataclass
class Absolute(Band):
    """The absolute residual."""

    columns = ("prediction",)

    def _band(self, preds: Tensor) -> tuple[Tensor, Tensor, float]:
        return preds[:, 0], preds[:, 0], 1.0


@dataclass
class Upper(Band):
    """`"upper"`: by how much the target exceeds the prediction. Bounds are (-inf, high)."""

    columns = ("prediction",)

    def _band(self, preds: Tensor) -> tuple[Tensor, Tensor, float]:
        return preds[:, 0] - torch.inf, preds[:, 0], 1.0


@dataclass
class Lower(Band):
    """`"lower"`: by how much the target falls short of the prediction. Bounds are (low, inf)."""

    columns = ("prediction",)

    def _band(self, preds: Tensor) -> tuple[Tensor, Tensor, float]:
        return preds[:, 0], preds[:, 0] + torch.inf, 1.0


@dataclass
class LearnedSpread(Absolute):
    """`"learned_spread"`: the absolute residual over a spread that calibration fits to the embeddings."""

    needs_embeddings: ClassVar[bool] = True


@dataclass
class Normalized(Band):
    """The absolute residual over a predicted scale. Outputs are (n, 2): the prediction, and a positive scale."""

    columns = ("prediction", "scale")

    def _band(self, preds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return preds[:, 0], preds[:, 0], self.spread(preds)

    def spread(self, preds: Tensor) -> Tensor:
        """The predicted scale (n,)."""
        return preds[:, 1]


@dataclass
class CQR(Band):
    """Conformalised quantile regression. Outputs are (n, q): two or more quantiles, which may cross.

    Args:
        lower: The column of the lower quantile. By default the first of two, or of more the lowest on average.
        upper: The column of the upper quantile, likewise.
    """

    columns = ("lower quantile", "upper quantile")

    lower: int | None = None
    upper: int | None = None

    def __post_init__(self) -> None:
        self.lower = None if self.lower is None else check_integer("lower", self.lower)
        self.upper = None if self.upper is None else check_integer("upper", self.upper)

    def _band(self, preds: Tensor) -> tuple[Tensor, Tensor, float]:
        lower = 0 if self.lower is None else self.lower
        upper = -1 if self.upper is None else self.upper
        return preds[:, lower], preds[:, upper], 1.0

    def spread(self, preds: Tensor) -> Tensor:
        """The distance (n,) between the quantiles."""
        lower, upper, _ = self._band(preds)
        return upper - lower
