"""Functions that order embeddings along one axis."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import chunks, no_autocast, product_dtype, row_chunks, to_exact
from lightning_robust_cp._math.random import Stream, normal_rows, uniform

_FEWEST_BLOCK_ROWS = 64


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

    def cpu(self) -> "Direction":
        centre = None if self.centre is None else self.centre.cpu()
        return replace(self, weights=self.weights.cpu(), centre=centre)

    def check_width(self, embeddings: Tensor) -> None:
        if embeddings.shape[1] != self.width:
            raise ValueError(
                f"`embeddings` must have {self.width} columns, as in calibration, got {embeddings.shape[1]}. "
                "Take them from the same layer."
            )

    def __call__(self, embeddings: Tensor) -> Tensor:
        self.check_width(embeddings)
        if self.centre is not None:
            embeddings = fourier_features(embeddings, self.centre, self.length_scale, len(self.weights), self.seed)
        weights = to_exact(self.weights, embeddings.device)
        result = weights.new_empty(len(embeddings))
        # Not a matrix product, which may round equal rows differently and so split a tie.
        for part in row_chunks(embeddings):
            block = embeddings[part].to(weights.dtype, copy=True)
            if self.kind == "ball":
                block.sub_(weights).square_().neg_()
            else:
                block.mul_(weights)
            result[part] = block.sum(dim=1)
        return result


def project(embeddings: Tensor, vectors: Tensor, out: Tensor | None = None, centre: Tensor | None = None) -> Tensor:
    """`vectors @ (embeddings - centre).T` in the dtype of `out`, without converting all embeddings at once."""
    dtype = product_dtype(embeddings) if out is None else out.dtype
    vectors = vectors.to(embeddings.device).to(dtype)
    if out is None:
        out = vectors.new_empty(len(vectors), len(embeddings))
    # Blocks that stay in a CPU's cache are quicker. Their size is a power of two, as that of a product's tiles is.
    entries = 2**21 if embeddings.is_cpu else 2**24
    block_rows = 2 ** (max(entries // embeddings.shape[1], _FEWEST_BLOCK_ROWS).bit_length() - 1)
    is_ready = centre is None and embeddings.dtype == dtype
    buffer = out.new_empty(0 if is_ready else min(block_rows, len(embeddings)), embeddings.shape[1])
    with no_autocast(embeddings.device):
        for rows, projections in zip(embeddings.split(block_rows), out.split(block_rows, dim=1), strict=True):
            block = rows if is_ready else buffer[: len(rows)].copy_(rows)
            if centre is not None:
                block.sub_(centre.to(dtype))
            torch.mm(vectors, block.T, out=projections)
    return out


def fourier_features(embeddings: Tensor, centre: Tensor, length_scale: float, count: int, seed: int) -> Tensor:
    """Features whose inner products approximate the Gaussian kernel `exp(-|x - y|^2 / (2 length_scale^2))`.

    Unlike landmarks, they come from the seed alone, so no embedding has to be stored or sent to another process.
    """
    device = embeddings.device
    dtype = product_dtype(embeddings)
    frequencies = normal_rows(slice(0, count), len(centre), seed, Stream.FREQUENCIES, device).to(dtype)
    frequencies /= length_scale
    phases = (2 * math.pi * uniform(torch.arange(count, device=device), seed, Stream.PHASES)).to(dtype)
    features = phases.new_empty(len(embeddings), count)
    centre = centre.to(device, dtype)
    with no_autocast(device):
        for part in chunks(len(embeddings), embeddings.shape[1], 2**21):
            torch.addmm(phases, embeddings[part] - centre, frequencies.T, out=features[part])
            features[part].cos_().mul_(math.sqrt(2 / count))
    return features
