"""The paper's Algorithm 2: fit the worst direction on half of the rows, and cover its worst slab on the others."""

import math
import statistics
from abc import abstractmethod
from dataclasses import dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp._checks import check_choice, check_integer, check_positive
from lightning_robust_cp._math.directions import Direction, fourier_features, project
from lightning_robust_cp._math.numerics import chunks, to_exact
from lightning_robust_cp._math.random import Stream, uniform
from lightning_robust_cp._math.slab_thresholds import held_out_thresholds
from lightning_robust_cp._math.slabs import REGIONS, Region
from lightning_robust_cp.shift._estimator import CalibrationSample, DirectionalEstimator, Estimate
from lightning_robust_cp.shift._linear_fits import column_moments, ridge_weights, svm_weights
from lightning_robust_cp.shift._shared_fits import ridge_weights_of_halves

_MOST_SPLITS = 16
_MOST_ROWS_AT_ONCE = 2**20  # over all splits that are worked on together
_OPERATIONS = 2**37  # what one split of 50,000 rows and 2048 dimensions takes
_CHEAP_GRAM = 2**32  # multiplications
_ROUGH_ROWS = 4096
_ROUGH_STEPS = 8
_TINY = 1e-300
_SEED_STRIDE = 1_000_003  # so that nearby seeds share no split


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
    def _response(self, scores: Tensor, fitting: Tensor) -> Tensor:
        """What the direction is to predict for each row. It depends on the scores in the mask `fitting` alone."""

    @abstractmethod
    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, indices: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        """The direction fitted on `embeddings[indices]`, and its value on all of `embeddings`."""

    def _thresholds(self, sample: CalibrationSample, projections: Tensor, halves: Tensor) -> Tensor:
        return held_out_thresholds(sample.scores, projections, halves, sample.alpha, sample.delta, self.region)

    def estimate(self, sample: CalibrationSample, embeddings: Tensor) -> Estimate:
        halves = _fitting_halves(sample, range(1))
        places = sample.shard.places
        indices = halves[0, places].nonzero()[:, 0]
        response = self._response(sample.scores, halves[0])[places[indices]]
        direction, projection = self._fit(sample, embeddings, indices, response)
        threshold = self._thresholds(sample, sample.gather(projection)[None], halves)[0]
        return Estimate(sample.rho_for(threshold), direction, projection)


def _fitting_halves(sample: CalibrationSample, numbers: range) -> Tensor:
    """A mask of the first half of each numbered split. Each odd split swaps the halves of the one before."""
    pairs = range(numbers[0] // 2, numbers[-1] // 2 + 1)
    even = sample.first_halves([sample.seed + pair * _SEED_STRIDE for pair in pairs])
    return torch.stack([even, ~even], dim=1).flatten(0, 1)[numbers[0] % 2 :][: len(numbers)]


def _projections(sample: CalibrationSample, embeddings: Tensor, weights: Tensor) -> Tensor:
    """The rows of all processes along each of `weights` (k, d)."""
    own = project(embeddings, weights, out=weights.new_empty(len(weights), len(embeddings)))
    # That product may round equal rows differently, and so split a tie. A `Direction` does not. Rows that tie along a
    # random blend of the weights tie along all, so they get the values of the first of them.
    shares = uniform(torch.arange(len(weights), device=weights.device), sample.seed, Stream.DIRECTIONS)
    blend = sample.gather(Direction(shares @ F.normalize(weights, eps=_TINY))(embeddings))
    ordered, order = blend.sort(stable=True)
    return sample.gather(own.T)[order[torch.searchsorted(ordered, blend)]].T


def _affordable_splits(n: int, width: int) -> int:
    """As many as fit into a fixed number of operations. It depends on the size of the problem alone."""
    smaller = min(n // 2, width)
    gram_and_solve = n // 2 * width * smaller + smaller**3
    passes_over_the_rows = 200 * n * width
    return max(1, min(_MOST_SPLITS, _OPERATIONS // (gram_and_solve + passes_over_the_rows)))


def _mean_threshold(scores: Tensor, thresholds: Tensor) -> Tensor:
    """The score that misses the geometric mean of the shares that the thresholds miss.

    Under a shift, each step further into the tail gains more coverage than the last, so a plain mean would lose some.
    """
    ordered = scores.sort().values
    missed = len(scores) + 1 - torch.searchsorted(ordered, thresholds, right=True)
    mean_missed = statistics.geometric_mean(missed.tolist())
    return ordered[len(scores) - math.floor(mean_missed * (1 + 1e-12))]


def _linear(weights: Tensor, embeddings: Tensor) -> tuple[Direction, Tensor]:
    length = weights.norm()
    direction = Direction(torch.where(length > 0, weights / length, weights))
    return direction, direction(embeddings)


@dataclass
class RegressionDirection(_WorstDirection):
    """`rho="regression"`: Algorithm 2 with the least-squares direction of score on embedding.

    Args:
        ridge: The penalty, relative to the mean eigenvalue of the centred Gram matrix.
        region: `"slab"`, or `"upper"` for upper level sets of the direction.
        splits: Over how many splits to average the share of the rows that each allows to miss. By default 16, and
            fewer for large problems. 1 is the paper's algorithm.
    """

    splits: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.splits is not None:
            self.splits = check_integer("splits", self.splits, 1)

    def __repr__(self) -> str:
        # Checkpoints hold this text, and are compared with the callback by it.
        splits = "" if self.splits is None else f", splits={self.splits}"
        return f"{type(self).__qualname__}(ridge={self.ridge!r}, region={self.region!r}{splits})"

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"splits": 1, **state})  # one that was pickled without the option made one split

    def estimate(self, sample: CalibrationSample, embeddings: Tensor) -> Estimate:
        count = self.splits or _affordable_splits(len(sample.scores), embeddings.shape[1])
        if count == 1:
            return super().estimate(sample, embeddings)
        places = sample.shard.places
        weights = []
        thresholds = []
        for part in chunks(count, len(sample.scores), _MOST_ROWS_AT_ONCE):
            halves = _fitting_halves(sample, range(count)[part])
            responses = self._response(sample.scores, halves)[:, places]
            weights.append(
                ridge_weights_of_halves(embeddings, halves[:, places], responses, sample.shard.processes, self.ridge)
            )
            thresholds.append(self._thresholds(sample, _projections(sample, embeddings, weights[-1]), halves))
        rho = sample.rho_for(_mean_threshold(sample.scores, torch.cat(thresholds)))
        # The direction stays that of the first split, so that its held-out half can still be used to judge it.
        return Estimate(rho, *_linear(weights[0][0], embeddings))

    def _response(self, scores: Tensor, fitting: Tensor) -> Tensor:
        # A label that the model ruled out has an infinite score. It counts as the hardest of the others.
        is_known = fitting & scores.isfinite()
        lowest = torch.where(is_known, scores, torch.inf).amin(dim=-1, keepdim=True)
        highest = torch.where(is_known, scores, -torch.inf).amax(dim=-1, keepdim=True)
        scaled = scores.clamp(lowest, highest) / torch.maximum(lowest.abs(), highest.abs())
        return scaled.nan_to_num_(0)  # NaN where no score is finite, or all are 0

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, indices: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        weights = ridge_weights(embeddings, indices, response, sample.shard.processes, relative=self.ridge)
        return _linear(weights, embeddings)


class RoughDirection(RegressionDirection):
    """A direction for figures alone. It spares a large problem its Gram matrix, by a few steps on some of the rows."""

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, indices: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        n = len(sample.scores)
        width = embeddings.shape[1]
        if n // 2 * width * min(n // 2, width) <= _CHEAP_GRAM:
            return super()._fit(sample, embeddings, indices, response)
        is_used = uniform(sample.shard.places[indices], sample.seed, Stream.DRAWS) < _ROUGH_ROWS / (n // 2)
        processes = sample.shard.processes
        weights = ridge_weights(
            embeddings, indices[is_used], response[is_used], processes, relative=self.ridge, steps=_ROUGH_STEPS
        )
        return _linear(weights, embeddings)


@dataclass
class ClassificationDirection(_WorstDirection):
    """`rho="classification"`: Algorithm 2 with a linear SVM (squared hinge) of high against low scores.

    Args:
        ridge: The penalty, relative to the mean eigenvalue of the centred Gram matrix.
        region: `"slab"`, or `"upper"` for upper level sets of the direction.
    """

    ridge: float = 1e-2

    def _response(self, scores: Tensor, fitting: Tensor) -> Tensor:
        median = scores[fitting].median()
        upper = scores > median if median < scores[fitting].max() else scores >= median
        return 2 * to_exact(upper) - 1

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, indices: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        weights = svm_weights(embeddings, indices, response, sample.shard.processes, relative=self.ridge)
        return _linear(weights, embeddings)


@dataclass
class KernelDirection(_WorstDirection):
    """`rho="kernel"`: Algorithm 2 with the RKHS fit to pairwise comparisons: kernel ridge regression on ranks.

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

    def _response(self, scores: Tensor, fitting: Tensor) -> Tensor:
        # The mean of 1{score_i >= score_j} over j != i stands for all of row i's pairs in the squared loss.
        ordered = scores[fitting].sort().values
        others_below = torch.searchsorted(ordered, scores, right=True) - 1
        return to_exact(others_below) / max(len(ordered) - 1, 1)

    def _fit(
        self, sample: CalibrationSample, embeddings: Tensor, indices: Tensor, response: Tensor
    ) -> tuple[Direction, Tensor]:
        centre, variance = column_moments(embeddings, sample.shard)
        scale = self.bandwidth * float(variance.sum().sqrt()) or 1.0
        features = fourier_features(embeddings, centre, scale, self.num_features, sample.seed)
        penalty = self.ridge * (len(sample.scores) // 2)
        weights = ridge_weights(features, indices, response, sample.shard.processes, absolute=penalty)
        on_features = Direction(weights)
        direction = replace(on_features, kind="kernel", centre=centre, length_scale=scale, seed=sample.seed)
        return direction, on_features(features)
