"""Functions that order embeddings along one axis."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_robust_cp.functional._distributed import Shard
from lightning_robust_cp.functional._numerics import chunks, no_autocast, product_dtype, row_chunks, to_exact
from lightning_robust_cp.functional._random import Stream, normal_rows, uniform


@dataclass(frozen=True, eq=False)
class Direction:
    """A map from embeddings (n, d) to one number for each row.

    - `"linear"`: the product with `weights`.
    - `"ball"`: minus the squared distance from the point `weights`.
    - `"kernel"`: the product of random Fourier features, taken around `centre`, with `weights`.
    """

    weights: Tensor
    kind: Literal["linear", "ball", "kernel"] = "linear"
    centre: Tensor | None = None
    length_scale: float = 1.0
    seed: int = 0

    @property
    def width(self) -> int:
        """The number of columns that embeddings must have."""
        return len(self.weights if self.centre is None else self.centre)

    def __call__(self, embeddings: Tensor) -> Tensor:
        if embeddings.shape[1] != self.width:
            raise ValueError(
                f"`embeddings` must have {self.width} columns, as in calibration, got {embeddings.shape[1]}. "
                "Take them from the same layer."
            )
        if self.centre is not None:
            embeddings = fourier_features(embeddings, self.centre, self.length_scale, len(self.weights), self.seed)
        weights = to_exact(self.weights, embeddings.device)
        result = weights.new_empty(len(embeddings))
        # Not a matrix product, which may round equal rows differently and so split a tie.
        for rows in row_chunks(embeddings):
            block = embeddings[rows].to(weights.dtype, copy=True)
            terms = block.sub_(weights).square_().neg_() if self.kind == "ball" else block.mul_(weights)
            result[rows] = terms.sum(dim=1)
        return result


def project(embeddings: Tensor, vectors: Tensor, out: Tensor | None = None) -> Tensor:
    """`vectors @ embeddings.T`, without converting all embeddings at once."""
    dtype = product_dtype(embeddings)
    vectors = vectors.to(embeddings.device, dtype)
    out = vectors.new_empty(len(vectors), len(embeddings)) if out is None else out
    with no_autocast(embeddings.device):
        if embeddings.dtype == dtype:
            return torch.mm(vectors, embeddings.T, out=out)
        for rows in chunks(len(embeddings), embeddings.shape[1], 2**22):
            out[:, rows] = vectors @ embeddings[rows].to(dtype).T
    return out


def column_moments(embeddings: Tensor, shard: Shard) -> tuple[Tensor, Tensor]:
    """The mean and variance of each column over all ranks."""
    total = to_exact(embeddings.new_zeros(embeddings.shape[1]))
    squares = total.clone()
    for rows in row_chunks(embeddings):
        total += to_exact(embeddings[rows]).sum(dim=0)
    mean = shard.ranks.sum(total) / shard.total
    for rows in row_chunks(embeddings):
        squares += (embeddings[rows] - mean).square_().sum(dim=0)
    return mean, shard.ranks.sum(squares) / shard.total


def fourier_features(embeddings: Tensor, centre: Tensor, length_scale: float, count: int, seed: int) -> Tensor:
    """Features whose inner products approximate the Gaussian kernel `exp(-|x - y|^2 / (2 length_scale^2))`.

    Unlike landmarks, they come from the seed alone, so no embedding has to be stored or sent to another rank.
    """
    device, dtype = embeddings.device, product_dtype(embeddings)
    frequencies = normal_rows(slice(0, count), len(centre), seed, Stream.FREQUENCIES, device).to(dtype) / length_scale
    phases = (2 * math.pi * uniform(torch.arange(count, device=device), seed, Stream.PHASES)).to(dtype)
    features, centre = phases.new_empty(len(embeddings), count), centre.to(device, dtype)
    with no_autocast(device):
        for rows in chunks(len(embeddings), embeddings.shape[1], 2**21):
            torch.addmm(phases, embeddings[rows] - centre, frequencies.T, out=features[rows])
            features[rows].cos_().mul_(math.sqrt(2 / count))
    return features
