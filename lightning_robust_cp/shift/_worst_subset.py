"""The paper's Algorithm 1: cover the worst slab of most of many directions."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp._checks import as_tensor, check_choice, check_finite, check_fraction, check_integer
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.devices import kth_smallest
from lightning_robust_cp._math.directions import Direction, project
from lightning_robust_cp._math.numerics import ceil_share, chunks, exact_dtype, product_dtype, to_exact
from lightning_robust_cp._math.random import Stream, normal_rows
from lightning_robust_cp._math.slab_thresholds import hardest_rows, tolerated_misses
from lightning_robust_cp._math.slabs import PROJECTIONS_PER_CHUNK, REGIONS, Region
from lightning_robust_cp.shift._estimator import CalibrationSample, DirectionalEstimator, Estimate
from lightning_robust_cp.shift._linear_fits import column_moments

_Vectors = Callable[[slice], Tensor]
_Projector = Callable[[slice, Tensor], Tensor]
_FIRST_BLOCK = 32  # the directions that are searched before any cut-off is known
_OFFSET_ROWS = 256
_FAR_FROM_ZERO = 4  # standard deviations

_Projections = Callable[[], Iterator[Tensor]]


def _likely_order(done: int, count: int, deciding: int) -> int:
    """An order among `done` random directions of `count` that very likely lies above the `deciding` one of all."""
    expected = done * deciding / count
    spread = math.sqrt(expected * (1 - done / count))  # at least that of the hypergeometric distribution
    return math.ceil(expected + 3 * spread + 1)


def _search_all(
    projections: _Projections, search: Callable[..., Tensor], count: int, deciding: int, most: int, may_guess: bool
) -> Tensor | None:
    """The misses that each direction tolerates, or None if a guessed cut-off proved too low."""
    found: list[Tensor] = []
    done = 0
    certain = most
    guess = most + 1
    for chunk in projections():
        while len(chunk):
            # Blocks grow, because the cut-off falls quickly at first and then hardly moves.
            block = chunk[: max(_FIRST_BLOCK, done // 2)]
            chunk = chunk[len(block) :]
            found.append(search(block, at_most=min(certain, guess)))
            done += len(block)
            # A direction that tolerates more than the deciding one so far cannot change the result.
            if done >= deciding:
                certain = int(kth_smallest(torch.cat(found), deciding))
            order = _likely_order(done, count, deciding)
            if may_guess and order < min(done, deciding):
                guess = min(guess, int(kth_smallest(torch.cat(found), order)) + 1)
    return torch.cat(found) if certain < guess else None


def _fewest(projections: _Projections, search: Callable[..., Tensor], count: int, deciding: int, most: int) -> Tensor:
    """The misses that each direction tolerates: exact for the `deciding` fewest, and cut off for the others.

    The directions so far suggest a cut-off that spares most others their search. If it proves too low, the search
    is repeated without it, so the guess never changes the result.
    """
    tolerated = _search_all(projections, search, count, deciding, most, may_guess=True)
    if tolerated is None:
        tolerated = _search_all(projections, search, count, deciding, most, may_guess=False)
    assert tolerated is not None
    return tolerated


def _closeness(embeddings: Tensor, centres: Tensor, mean: Tensor, out: Tensor) -> Tensor:
    """Minus half the squared distance to each centre, up to a constant for each. Centring keeps the digits."""
    for part in chunks(len(embeddings), embeddings.shape[1], 2**21):
        block = (embeddings[part] - mean).to(out.dtype)
        out[:, part] = project(block, centres - mean) - block.square().sum(dim=1) / 2
    return out


def _offset(embeddings: Tensor, shard: RowShard) -> Tensor | None:
    """What to subtract before a product, if some column lies far from 0 for its spread, as a year does.

    With TF32, a float32 product keeps 10 bits of each input, and such a column would lose its order.
    """
    stride = shard.total // _OFFSET_ROWS + 1
    is_sampled = shard.places % stride == 0
    sampled = RowShard(shard.places[is_sampled] // stride, math.ceil(shard.total / stride), shard.processes)
    mean, variance = column_moments(embeddings[is_sampled], sampled)
    return mean if (mean.square() > _FAR_FROM_ZERO**2 * variance).any() else None


@dataclass(kw_only=True)
class _WorstSubset(DirectionalEstimator):
    level: float = 0.9
    region: Literal["slab", "upper", "ball"] = "slab"

    def __post_init__(self) -> None:
        self.level = check_fraction("level", self.level, one=True)
        self.region = check_choice("region", self.region, (*REGIONS, "ball"))

    @abstractmethod
    def _vectors(self, sample: CalibrationSample, embeddings: Tensor) -> tuple[int, _Vectors]:
        """How many directions there are, and a function that makes any run of them."""

    def _product_dtype(self, embeddings: Tensor) -> torch.dtype:
        return product_dtype(embeddings)

    def _projector(self, sample: CalibrationSample, embeddings: Tensor, vectors: _Vectors) -> _Projector:
        """A function that writes the rows' places along a run of the directions into a matrix."""
        if self.region == "ball":
            mean, _ = column_moments(embeddings, sample.shard)
            return lambda part, out: _closeness(embeddings, vectors(part), mean, out)
        offset = _offset(embeddings, sample.shard)
        return lambda part, out: project(embeddings, vectors(part), out, offset)

    def estimate(self, sample: CalibrationSample, embeddings: Tensor) -> Estimate:
        count, vectors = self._vectors(sample, embeddings)
        hardest = hardest_rows(sample.scores, sample.alpha)
        region: Region = "slab" if self.region == "slab" else "upper"
        projector = self._projector(sample, embeddings, vectors)
        parts = list(chunks(count, max(len(sample.scores), embeddings.shape[1]), PROJECTIONS_PER_CHUNK))
        buffer = embeddings.new_empty(parts[0].stop, len(embeddings), dtype=self._product_dtype(embeddings))

        def projections() -> Iterator[Tensor]:
            for part in parts:
                out = projector(part, buffer[: part.stop - part.start])
                yield sample.gather(out.T).T.contiguous()

        search = partial(tolerated_misses, hardest, alpha=sample.alpha, delta=sample.delta, region=region)
        # The threshold must serve a share `level` of the directions, so it is the `deciding`-th strictest's.
        deciding = count - ceil_share(self.level, count) + 1
        tolerated = _fewest(projections, search, count, deciding, len(hardest) - 1)
        threshold = sample.scores[hardest[kth_smallest(tolerated, deciding)]]
        worst = int(tolerated.argmin())
        weights = to_exact(vectors(slice(worst, worst + 1))[0])
        direction = Direction(weights, "ball" if self.region == "ball" else "linear")
        return Estimate(sample.rho_for(threshold), direction)


@dataclass(kw_only=True)
class SampledDirections(_WorstSubset):
    """`rho="sampling"`: Algorithm 1, which covers the worst region of most random directions.

    Args:
        level: The share of the directions that the threshold must serve.
        region: `"slab"`, `"upper"` for half-spaces, or `"ball"` for Euclidean balls. Their centres are drawn from a
            Gaussian with the embeddings' mean and variance in each column.
        num_directions: How many to draw.
        distribution: `"sphere"` is uniform, `"standardized"` is uniform once columns have unit variance, and
            `"axes"` picks single columns. For any other, draw them yourself and use `GivenDirections`.
    """

    num_directions: int = 1000
    distribution: Literal["sphere", "standardized", "axes"] = "sphere"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.num_directions = check_integer("num_directions", self.num_directions, 1)
        self.distribution = check_choice("distribution", self.distribution, ("sphere", "standardized", "axes"))
        if self.region == "ball" and self.distribution != "sphere":
            raise ValueError("`distribution` does not apply to balls. Leave it out, or use `GivenDirections`.")

    def _vectors(self, sample: CalibrationSample, embeddings: Tensor) -> tuple[int, _Vectors]:
        if self.region == "ball" or self.distribution == "standardized":
            mean, variance = column_moments(embeddings, sample.shard)

        def draw(part: slice) -> Tensor:
            vectors = normal_rows(part, embeddings.shape[1], sample.seed, Stream.DIRECTIONS, embeddings.device)
            if self.region == "ball":
                return mean + variance.sqrt() * vectors
            if self.distribution == "standardized":
                vectors = vectors * variance.rsqrt().nan_to_num(posinf=0)
            if self.distribution == "axes":
                axis = vectors.abs().argmax(dim=1, keepdim=True)
                vectors = torch.zeros_like(vectors).scatter_(1, axis, vectors.gather(1, axis))
            return F.normalize(vectors, dim=1, eps=1e-30)

        return self.num_directions, draw


@dataclass
class GivenDirections(_WorstSubset):
    """`rho="covariates"`: Algorithm 1 along directions that you choose.

    Args:
        directions: A matrix (k, d), or the centres of balls. By default each column of the embeddings is a
            direction, so that you can pass covariates such as time or site in their place.
        level: The share of the directions that the threshold must serve.
        region: `"slab"`, `"upper"` for half-spaces, or `"ball"` for Euclidean balls.
    """

    # `Any`, because LightningCLI must be able to give a nested list.
    directions: Any = field(default=None, repr=False)
    level: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.directions is None and self.region == "ball":
            raise ValueError("Balls need centres. Pass them as `directions`.")
        if self.directions is not None:
            matrix = as_tensor("directions", self.directions)
            if matrix.ndim not in (1, 2) or matrix.numel() == 0:
                raise ValueError(f"`directions` must have shape (d,) or (k, d), got {tuple(matrix.shape)}.")
            check_finite("directions", matrix)

    def _product_dtype(self, embeddings: Tensor) -> torch.dtype:
        return exact_dtype(embeddings.device)  # a user's covariates may be on any scale

    def _projector(self, sample: CalibrationSample, embeddings: Tensor, vectors: _Vectors) -> _Projector:
        if self.directions is None:
            return lambda part, out: out.copy_(embeddings[:, part].T)
        return super()._projector(sample, embeddings, vectors)

    def check_width(self, width: int) -> None:
        if self.directions is None:
            return
        given = as_tensor("directions", self.directions).shape[-1]
        if given != width:
            raise ValueError(f"`directions` must have {width} columns, as the embeddings do, got {given}.")

    def _vectors(self, sample: CalibrationSample, embeddings: Tensor) -> tuple[int, _Vectors]:
        width = embeddings.shape[1]
        device = embeddings.device
        self.check_width(width)
        if self.directions is None:
            return width, lambda part: to_exact(F.one_hot(torch.arange(part.start, part.stop, device=device), width))
        matrix = torch.atleast_2d(as_tensor("directions", self.directions))
        return len(matrix), lambda part: to_exact(matrix[part], device)
