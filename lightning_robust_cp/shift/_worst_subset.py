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

from lightning_robust_cp.functional._checks import as_tensor, check_choice, check_finite, check_fraction, check_integer
from lightning_robust_cp.functional._directions import Direction, column_moments, project
from lightning_robust_cp.functional._numerics import ceil_share, chunks, product_dtype, to_exact
from lightning_robust_cp.functional._random import Stream, normal_rows
from lightning_robust_cp.functional._slab_thresholds import hardest_rows, tolerated_misses
from lightning_robust_cp.functional._slabs import PROJECTIONS_PER_CHUNK, REGIONS, Region
from lightning_robust_cp.shift._protocol import CalibrationSample, DirectionalEstimator, Estimate

_Vectors = Callable[[slice], Tensor]
_PILOT = 48


def _fewest(
    projections: Callable[[], Iterator[Tensor]], search: Callable[..., Tensor], count: int, deciding: int, most: int
) -> Tensor:
    """The misses that each direction tolerates: exact for the `deciding` fewest, and cut off for the others.

    The first few directions suggest a cut-off that spares most others their search. If it proves too low, the search
    is repeated without it, so the guess never changes the result.
    """
    expected = _PILOT * deciding / count
    pilot_rank = math.ceil(expected + 2.5 * math.sqrt(expected) + 1)
    for guessing in (pilot_rank < _PILOT < count, False):
        found: list[Tensor] = []
        done, at_most, guess = 0, most, math.inf
        for chunk in projections():
            for block in chunk.split(_PILOT) if len(chunk) > _PILOT and not found else [chunk]:
                found.append(search(block, at_most=at_most))
                done += len(block)
                if guessing and guess == math.inf and done >= _PILOT:
                    guess = int(torch.cat(found).kthvalue(pilot_rank).values) + 1
                if done >= deciding:
                    at_most = int(torch.cat(found).kthvalue(deciding).values)
                at_most = int(min(at_most, guess))
        if at_most < guess:
            break
    return torch.cat(found)


def _closeness(embeddings: Tensor, centres: Tensor, mean: Tensor, out: Tensor) -> Tensor:
    """Minus half the squared distance to each centre, up to a constant for each. Centring keeps the digits."""
    for rows in chunks(len(embeddings), embeddings.shape[1], 2**21):
        block = (embeddings[rows] - mean).to(out.dtype)
        out[:, rows] = project(block, centres - mean) - block.square().sum(dim=1) / 2
    return out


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

    def _estimate(self, sample: CalibrationSample, embeddings: Tensor) -> Estimate:
        count, vectors = self._vectors(sample, embeddings)
        hardest = hardest_rows(sample.scores, sample.alpha)
        region: Region = "slab" if self.region == "slab" else "upper"
        mean = column_moments(embeddings, sample._shard)[0] if self.region == "ball" else None
        parts = list(chunks(count, max(len(sample.scores), embeddings.shape[1]), PROJECTIONS_PER_CHUNK))
        buffer = embeddings.new_empty(parts[0].stop, len(embeddings), dtype=product_dtype(embeddings))

        def projections() -> Iterator[Tensor]:
            for part in parts:
                out = buffer[: part.stop - part.start]
                out = (
                    project(embeddings, vectors(part), out)
                    if mean is None
                    else _closeness(embeddings, vectors(part), mean, out)
                )
                yield sample.gather(out.T).T.contiguous()

        search = partial(tolerated_misses, hardest, alpha=sample.alpha, delta=sample.delta, region=region)
        deciding = count - ceil_share(self.level, count) + 1
        tolerated = _fewest(projections, search, count, deciding, len(hardest) - 1)
        worst = int(tolerated.argmin())
        direction = Direction(to_exact(vectors(slice(worst, worst + 1))[0]), "linear" if mean is None else "ball")
        return Estimate(sample.rho_for(sample.scores[hardest[tolerated.kthvalue(deciding).values]]), direction)


@dataclass(kw_only=True)
class SampledDirections(_WorstSubset):
    """`rho="sampling"`: cover the worst region of most random directions.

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
            mean, variance = column_moments(embeddings, sample._shard)

        def draw(rows: slice) -> Tensor:
            vectors = normal_rows(rows, embeddings.shape[1], sample.seed, Stream.DIRECTIONS, embeddings.device)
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
    """`rho="covariates"`: cover the worst region along directions that you choose.

    Args:
        directions: A matrix (k, d), or the centres of balls. By default each column of the embeddings is a
            direction, so that you can pass covariates such as time or site in their place.
        level: The share of the directions that the threshold must serve.
        region: `"slab"`, `"upper"` for half-spaces, or `"ball"` for Euclidean balls.
    """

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

    def _check_width(self, width: int) -> None:
        if self.directions is not None and (given := as_tensor("directions", self.directions).shape[-1]) != width:
            raise ValueError(f"`directions` must have {width} columns, as the embeddings do, got {given}.")

    def _vectors(self, sample: CalibrationSample, embeddings: Tensor) -> tuple[int, _Vectors]:
        width, device = embeddings.shape[1], embeddings.device
        self._check_width(width)
        if self.directions is None:
            return width, lambda rows: to_exact(F.one_hot(torch.arange(rows.start, rows.stop, device=device), width))
        matrix = torch.atleast_2d(as_tensor("directions", self.directions))
        return len(matrix), lambda rows: to_exact(matrix[rows], device)
