"""What an estimator of rho receives and returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import check_threshold, resolve_divergence
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.directions import Direction
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._math.groups import GroupedScores, first_halves_of
from lightning_robust_cp.functional import rho_for_threshold


class Grouping(NamedTuple):
    """For a sample that was drawn from groups: all scores, the group of each drawn one, and the number of groups."""

    all_scores: GroupedScores
    groups: Tensor
    group_count: int


@dataclass(frozen=True, eq=False)
class CalibrationSample:
    """The calibration data, as an estimator of rho sees it.

    Attributes:
        scores: The scores (n,) of the rows of all processes. With groups, or several labels or targets, they are a
            draw in which each group or example has equally many.
        embeddings: The embeddings of this process's rows, if there are any. In one process, that is all n rows.
        shifted_scores: The scores of a second labelled sample, if there is one.
        alpha: As given to `calibrate`, as are `delta`, `divergence` and `seed`.
    """

    scores: Tensor
    embeddings: Tensor | None
    shifted_scores: Tensor | None
    alpha: float
    delta: float
    divergence: DivergenceLike
    seed: int
    _shard: RowShard = field(repr=False)
    _grouping: Grouping | None = field(default=None, repr=False)

    @property
    def shard(self) -> RowShard:
        """Which rows this process holds. It serves the built-in estimators, and is not part of the API."""
        return self._shard

    def first_halves(self, seeds: Sequence[int]) -> Tensor:
        """For each seed, a mask of half of `scores` that splits no group. Like `shard`, it is not part of the API."""
        n = len(self.scores)
        device = self.scores.device
        if self._grouping is None:
            return first_halves_of(n, None, seeds, device)
        halves = first_halves_of(n, self._grouping.groups, seeds, device, self._grouping.group_count)
        # The few groups that have a target may all fall on one side. Those alone are then split.
        is_one_sided = (halves == halves[:, :1]).all(dim=1, keepdim=True)
        present = self._grouping.groups.unique(return_inverse=True)[1]
        return torch.where(is_one_sided, first_halves_of(n, present, seeds, device), halves)

    def first_half(self, seed: int) -> Tensor:
        """One of `first_halves`. It is not part of the API."""
        return self.first_halves([seed])[0]

    def can_be_split(self) -> bool:
        """Whether there are two rows or groups. It is not part of the API."""
        return (len(self.scores) if self._grouping is None else self._grouping.all_scores.n) >= 2

    def gather(self, values: Tensor) -> Tensor:
        """Turn a value for each row of `embeddings` into one for each of `scores`. Every process must call it."""
        return self._shard.gather(values)

    def rho_for(self, threshold: float | Tensor) -> float:
        """Find the rho whose robust threshold on `scores` is `threshold`."""
        if self._grouping is not None:
            divergence = resolve_divergence(self.divergence)
            return self._grouping.all_scores.rho_for(check_threshold(threshold), self.alpha, divergence)
        return rho_for_threshold(self.scores, threshold, self.alpha, self.divergence)


class ShiftEstimator(ABC):
    """Chooses rho. Any callable of this form will do. Subclass it to name your estimator in YAML."""

    needs_embeddings: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, sample: CalibrationSample) -> float:
        """Return a radius of at least 0 in `sample.divergence`. It runs in every process."""


class Estimate(NamedTuple):
    """`projection` is the direction's value on this process's rows, if the estimator has computed it."""

    rho: float
    direction: Direction
    projection: Tensor | None = None


class DirectionalEstimator(ShiftEstimator):
    """An estimator that also finds the direction along which worst slabs are then reported."""

    @abstractmethod
    def estimate(self, sample: CalibrationSample, embeddings: Tensor) -> Estimate:
        """Estimate rho, and find the worst direction."""

    def check_width(self, width: int) -> None:
        """Raise if embeddings with `width` columns do not suit the options."""

    def __call__(self, sample: CalibrationSample) -> float:
        if sample.embeddings is None:
            raise ValueError(f"{type(self).__name__} needs `embeddings`. Pass them, or set rho to a number.")
        return self.estimate(sample, sample.embeddings).rho
