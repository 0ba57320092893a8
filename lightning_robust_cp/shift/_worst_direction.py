"""The paper's Algorithm 2: fit the worst direction on half of the rows, and cover its worst slab on the others."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_robust_cp.functional._checks import check_choice, check_integer, check_positive
from lightning_robust_cp.functional._directions import Direction, column_moments, fourier_features
from lightning_robust_cp.functional._linear_fits import ridge_weights, svm_weights
from lightning_robust_cp.functional._numerics import to_exact
from lightning_robust_cp.functional._random import first_half
from lightning_robust_cp.functional._slab_thresholds import worst_slab_threshold
from lightning_robust_cp.functional._slabs import REGIONS, Region
from lightning_robust_cp.shift._protocol import CalibrationSample, DirectionalEstimator, Estimate


@dataclass
class _WorstDirection(DirectionalEstimator):
    ridge: float = 1e-3
    region: Region = "slab"

    def __post_init__(self) -> None:
        self.ridge = check_positive("ridge", self.ridge)
        if self.region not in REGIONS:
            hint = " Balls need `SampledDirections` or `GivenDirections`." if str(self.region) == "ball" else ""
            raise ValueError(f"`region` must be 'slab' or 'upper', got {self.region!r}.{hint}")
        self.region = check_choice("region", self.region, REGIONS)

    @abstractmethod
    def _response(self, scores: Tensor) -> Tensor:
        """What the direction is to predict, from the scores of the fitting half."""

    @abstractmethod
    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, rows: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        """The direction fitted on `embeddings[rows]`, and its value on all of `embeddings`."""

    def _estimate(self, sample: CalibrationSample, embeddings: Tensor) -> Estimate:
        scores, local = sample.scores, sample._shard.rows
        fitting = first_half(torch.arange(len(scores), device=scores.device), sample.seed)
        response = torch.zeros_like(scores).masked_scatter_(fitting, self._response(scores[fitting]))
        rows = fitting[local].nonzero()[:, 0]
        direction, projection = self._fit(sample, embeddings, rows, response[local[rows]])
        held_out = sample.gather(projection)[~fitting]
        threshold = worst_slab_threshold(scores[~fitting], held_out, sample.alpha, sample.delta, region=self.region)
        return Estimate(sample.rho_for(threshold), direction)


def _linear(weights: Tensor, embeddings: Tensor) -> tuple[Direction, Tensor]:
    length = weights.norm()
    direction = Direction(weights / length if length > 0 else weights)
    return direction, direction(embeddings)


@dataclass
class RegressionDirection(_WorstDirection):
    """`rho="regression"`: the least-squares direction of score on embedding.

    Args:
        ridge: The penalty, relative to the mean eigenvalue of the centred Gram matrix.
        region: `"slab"`, or `"upper"` for upper level sets of the direction.
    """

    def _response(self, scores: Tensor) -> Tensor:
        # A label that the model ruled out has an infinite score. It counts as the hardest of the others.
        finite = scores[scores.isfinite()]
        if len(finite) == 0 or not finite.any():
            return torch.zeros_like(scores)
        return scores.clamp(finite.min(), finite.max()) / finite.abs().max()

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, rows: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        return _linear(ridge_weights(embeddings, rows, response, sample._shard.ranks, relative=self.ridge), embeddings)


@dataclass
class ClassificationDirection(_WorstDirection):
    """`rho="classification"`: a linear SVM (squared hinge) that separates the upper half of the scores from the lower.

    Args:
        ridge: The penalty, relative to the mean eigenvalue of the centred Gram matrix.
        region: `"slab"`, or `"upper"` for upper level sets of the direction.
    """

    ridge: float = 1e-2

    def _response(self, scores: Tensor) -> Tensor:
        median = scores.median()
        upper = scores > median if median < scores.max() else scores >= median
        return 2 * to_exact(upper) - 1

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, rows: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        return _linear(svm_weights(embeddings, rows, response, sample._shard.ranks, relative=self.ridge), embeddings)


@dataclass
class KernelDirection(_WorstDirection):
    """`rho="kernel"`: the RKHS fit to pairwise score comparisons, which is kernel ridge regression on ranks.

    Args:
        ridge: The paper's lambda: the weight of the squared RKHS norm against the mean squared error.
        region: `"slab"`, or `"upper"` for upper level sets of the fitted function.
        bandwidth: The Gaussian kernel's length scale, relative to the root of the embeddings' total variance.
        num_features: The rank of the approximation by random Fourier features.
    """

    bandwidth: float = 1.0
    num_features: int = 1024

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bandwidth = check_positive("bandwidth", self.bandwidth)
        self.num_features = check_integer("num_features", self.num_features, 1)

    def _response(self, scores: Tensor) -> Tensor:
        # The mean of 1{score_i >= score_j} over j != i stands for all of row i's pairs in the squared loss.
        return to_exact(torch.searchsorted(scores.sort().values, scores, right=True) - 1) / max(len(scores) - 1, 1)

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, rows: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        centre, variance = column_moments(embeddings, sample._shard)
        scale = self.bandwidth * float(variance.sum().sqrt()) or 1.0
        features = fourier_features(embeddings, centre, scale, self.num_features, sample.seed)
        penalty = self.ridge * (len(sample.scores) // 2)
        on_features = Direction(ridge_weights(features, rows, response, sample._shard.ranks, absolute=penalty))
        direction = replace(on_features, kind="kernel", centre=centre, length_scale=scale, seed=sample.seed)
        return direction, on_features(features)
